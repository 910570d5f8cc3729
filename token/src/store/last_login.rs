//! `last-login-*`: what each client sent in its last honest login, for the lies that go back to it.

use std::io::Write as _;

use super::{Locked, files};
use crate::{Client, Error, Result};

const PREFIX: &str = "last-login-";

impl Locked<'_> {
    pub fn read_last_login(&self, client: Client) -> Result<Option<Vec<u8>>> {
        files::read(&self.path(&name(client)))
    }

    /// Not synced, which would cost more than the login: a power cut may lose it.
    pub fn write_last_login(&self, client: Client, sent: &[u8]) -> Result<()> {
        let path = self.path(&name(client));
        self.remove(&path)?;
        self.create_file(&path).and_then(|mut file| file.write_all(sent)).map_err(Error::io("write", &path))
    }

    pub fn remove_last_logins(&self) -> Result<()> {
        let names = files::names(self.home)?;
        names
            .iter()
            .filter(|name| name.starts_with(PREFIX))
            .try_for_each(|name| self.remove(&self.path(name)))
    }
}

fn name(client: Client) -> String {
    format!("{PREFIX}{client:?}").to_lowercase()
}
