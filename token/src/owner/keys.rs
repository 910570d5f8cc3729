//! The resident keys, to list, rename and remove.

use super::Token;
use crate::store::resident;
use crate::{Credential, Result, User};

impl Token {
    /// Every resident key, oldest first.
    pub fn resident_credentials(&self) -> Result<Vec<Credential>> {
        self.lock()?.0.read_resident_keys("", self.schemes)
    }

    /// The resident keys of one application, oldest first.
    pub fn resident_credentials_for(&self, rp_hash: &[u8; 32]) -> Result<Vec<Credential>> {
        self.lock()?.0.read_resident_keys_for(rp_hash, self.schemes)
    }

    /// How many resident keys there are, of any algorithm.
    pub fn resident_count(&self) -> Result<usize> {
        self.lock()?.0.resident_count()
    }

    /// The resident key with this id, whatever its application.
    pub fn resident_credential(&self, id: &[u8]) -> Result<Credential> {
        self.identity()?;
        resident::read(self.home(), id, self.schemes)
    }

    /// Deletes a resident key. Its id stops working.
    pub fn remove_credential(&self, id: &[u8]) -> Result<()> {
        self.lock()?.0.remove_resident_key(id)
    }

    /// Gives a resident key's user other names. The user id must stay.
    pub fn update_user(&self, id: &[u8], user: User) -> Result<()> {
        self.lock()?.0.update_user(id, user)
    }
}
