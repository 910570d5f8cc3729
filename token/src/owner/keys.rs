//! The resident keys, to list, rename and remove.

use super::Token;
use crate::store::resident;
use crate::{Credential, Error, Result, User};

impl Token {
    /// Every resident key, oldest first.
    pub fn resident_credentials(&self) -> Result<Vec<Credential>> {
        self.lock()?.0.read_resident_keys("", self.schemes)
    }

    /// The resident keys of one application, oldest first.
    pub fn resident_credentials_for(&self, rp_hash: &[u8; 32]) -> Result<Vec<Credential>> {
        self.lock()?.0.read_resident_keys_for(rp_hash, self.schemes)
    }

    /// The resident key with this id or start of one, this application, or else this user. With no name, the
    /// oldest.
    pub fn select_key(&self, name: Option<&str>) -> Result<Credential> {
        let mut keys = self.resident_credentials()?;
        let refuse = |why| Err(Error::Invalid(why));
        let Some(name) = name else {
            let none = || refuse("the token has no resident key; `sk-soft key add` makes one".into());
            return keys.into_iter().next().map_or_else(none, Ok);
        };
        let prefix = name.to_lowercase();
        let is_named = |key: &Credential| {
            key.short_id().starts_with(&prefix) || key.account().is_some_and(|of| of.application == name)
        };
        if keys.iter().any(is_named) {
            keys.retain(is_named);
        } else {
            keys.retain(|key| key.account().is_some_and(|of| of.user.name.as_deref() == Some(name)));
        }
        match keys.len() {
            0 => refuse(format!(
                "no resident key has the id or application {name:?}, or such a user; see `sk-soft key list`"
            )),
            1 => Ok(keys.swap_remove(0)),
            many => refuse(format!("{name:?} fits {many} keys; give an id from `sk-soft key list`")),
        }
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
