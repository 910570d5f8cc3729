//! The settings and the large blob.

use super::Token;
use crate::{Result, Settings, store};

impl Token {
    /// The settings.
    pub fn settings(&self) -> Result<Settings> {
        Ok(self.identity()?.settings)
    }

    /// Changes the settings. The token is locked meanwhile, so `change` must not call it.
    pub fn update_settings(&self, change: impl FnOnce(&mut Settings)) -> Result<()> {
        self.update_identity(|identity| {
            change(&mut identity.settings);
            Ok(())
        })
    }

    /// The serialised large-blob array; `None` until one is stored.
    pub fn large_blob(&self) -> Result<Option<Vec<u8>>> {
        self.identity()?;
        store::read_large_blob(self.home())
    }

    /// Replaces the serialised large-blob array.
    pub fn set_large_blob(&self, data: &[u8]) -> Result<()> {
        self.lock()?.0.write_large_blob(data)
    }
}
