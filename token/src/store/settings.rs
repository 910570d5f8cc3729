//! What CTAP clients may store in the token besides keys: its settings and the large blob.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Locked, files};
use crate::Result;

pub(super) const LARGE_BLOB_FILE: &str = "large-blob.json";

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

pub(crate) fn read_large_blob(home: &Path) -> Result<Option<Vec<u8>>> {
    Ok(files::read_json::<LargeBlob>(&home.join(LARGE_BLOB_FILE))?.map(|blob| blob.data))
}

impl Locked<'_> {
    pub(crate) fn write_large_blob(&self, data: &[u8]) -> Result<()> {
        self.replace(&self.path(LARGE_BLOB_FILE), &files::to_json(&LargeBlob { data: data.to_vec() }))
    }

    pub(crate) fn remove_large_blob(&self) -> Result<()> {
        self.remove(&self.path(LARGE_BLOB_FILE))
    }
}
