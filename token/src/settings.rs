//! What CTAP clients may store in the token besides keys: its settings and the large blob.

use serde::{Deserialize, Serialize};

use crate::store::{Locked, files};
use crate::{Result, Token};

const LARGE_BLOB_FILE: &str = "large-blob.json";

/// The settings of authenticatorConfig (CTAP 2.1, section 6.11).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The device asks for user verification on every request.
    pub always_uv: bool,
    /// The fewest code points that a new PIN may have.
    pub min_pin_length: u8,
    /// The relying parties that may read `min_pin_length`.
    pub min_pin_length_rp_ids: Vec<String>,
    /// The device wants a new PIN before it accepts one.
    pub force_pin_change: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            always_uv: false,
            min_pin_length: 4,
            min_pin_length_rp_ids: Vec::new(),
            force_pin_change: false,
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LargeBlob {
    #[serde(with = "hex")]
    data: Vec<u8>,
}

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
        Ok(files::read_json::<LargeBlob>(&self.home().join(LARGE_BLOB_FILE))?.map(|blob| blob.data))
    }

    /// Replaces the serialised large-blob array.
    pub fn set_large_blob(&self, data: &[u8]) -> Result<()> {
        let (folder, _) = self.lock()?;
        folder.replace(&folder.path(LARGE_BLOB_FILE), &files::to_json(&LargeBlob { data: data.to_vec() }))
    }
}

impl Locked<'_> {
    pub(crate) fn remove_large_blob(&self) -> Result<()> {
        self.remove(&self.path(LARGE_BLOB_FILE))
    }
}
