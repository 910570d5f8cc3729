//! The settings.

use super::Token;
use crate::{Result, Settings};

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
}
