//! The resident keys, to list, rename and remove.

use super::Token;
use crate::store::resident;
use crate::{Account, Credential, Error, Result, User};

impl Token {
    /// Every resident key, oldest first.
    pub fn resident_credentials(&self) -> Result<Vec<Credential>> {
        self.lock_if_made()?.map_or(Ok(Vec::new()), |folder| folder.read_resident_keys("", self.schemes))
    }

    /// The resident keys of one application, oldest first.
    pub fn resident_credentials_for(&self, rp_hash: &[u8; 32]) -> Result<Vec<Credential>> {
        self.lock_if_made()?
            .map_or(Ok(Vec::new()), |folder| folder.read_resident_keys_for(rp_hash, self.schemes))
    }

    /// The resident key with this id or start of one, this application or this user. A name that fits several
    /// keys in any of those ways is refused. With no name, the oldest.
    pub fn select_key(&self, name: Option<&str>) -> Result<Credential> {
        let mut keys = self.resident_credentials()?;
        let refuse = |why| Err(Error::Invalid(why));
        let Some(name) = name else {
            let none = || refuse("the token has no resident key; `sk-soft key add` makes one".into());
            return keys.into_iter().next().map_or_else(none, Ok);
        };
        let prefix = name.to_lowercase();
        // A whole id must stay a way to name any key.
        if let Some(key) = keys.iter().find(|key| key.short_id() == prefix) {
            return Ok(key.clone());
        }
        let is_its = |of: &Account| of.application == name || of.user.name.as_deref() == Some(name);
        keys.retain(|key| key.short_id().starts_with(&prefix) || key.account().is_some_and(is_its));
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
        self.lock_if_made()?.map_or(Ok(0), |folder| folder.resident_count())
    }

    /// Leaves room for only `room` more resident keys, on every front. `None` gives the rest back.
    #[doc(hidden)]
    pub fn set_room(&self, room: Option<usize>) -> Result<()> {
        let (folder, mut identity) = self.lock()?;
        let count = folder.resident_count()?;
        identity.capacity = room.map(|room| count.saturating_add(room));
        folder.write_identity(&identity)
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
