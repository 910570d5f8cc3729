//! Ids that were given, or whose length was chosen: one file each in `ids/`, which leads to the key's own handle.
//!
//! Sixteen bytes cannot hold a key, or even find a resident one. An id of a chosen length is the byte 04 and
//! derived bytes, and its first 16 name its file. A given one may be any bytes, so its hash does.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::{Locked, files};
use crate::crypto::Secret;
use crate::{Error, Result};

/// The lengths that can be chosen for a credential's id. WebAuthn allows at most 1,023.
pub const ID_LENGTHS: RangeInclusive<usize> = 16..=MAX_LEN;

const MAX_LEN: usize = 2048;
pub(super) const FOLDER: &str = "ids";
const ALIAS: u8 = 0x04;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Alias {
    #[serde(with = "hex")]
    id: Vec<u8>,
    #[serde(with = "hex")]
    handle: Vec<u8>,
}

/// The id of this length for the credential that `entropy` belongs to.
pub(crate) fn derive(entropy: &Secret, len: usize) -> Vec<u8> {
    [&[ALIAS], &entropy.expand::<MAX_LEN>("chosen id", &[])[1..len]].concat()
}

/// The key's own handle, which is `id` itself unless it has a file.
pub(crate) fn resolve(home: &Path, id: &[u8]) -> Result<Vec<u8>> {
    let hash = Sha256::digest(id);
    let may_be_derived = id.first() == Some(&ALIAS) && ID_LENGTHS.contains(&id.len());
    for &name in &[&hash[..], id][..1 + usize::from(may_be_derived)] {
        if let Some(alias) = files::read_json::<Alias>(&path(home, name))?.filter(|alias| alias.id == id) {
            return Ok(alias.handle);
        }
    }
    Ok(id.to_vec())
}

impl Locked<'_> {
    pub(crate) fn write_alias(&self, id: &[u8], is_given: bool, handle: Vec<u8>) -> Result<()> {
        let hash = Sha256::digest(id);
        let folder = self.path(FOLDER);
        self.create_folder(&folder).map_err(Error::io("make", &folder))?;
        self.replace(
            &path(self.home, if is_given { &hash } else { id }),
            &files::to_json(&Alias { id: id.to_vec(), handle }),
        )
    }

    /// Leaves whatever else is in the folder.
    pub(crate) fn remove_aliases(&self) -> Result<()> {
        self.records(FOLDER, "")?.iter().try_for_each(|path| self.remove(path))
    }
}

fn path(home: &Path, name: &[u8]) -> PathBuf {
    home.join(format!("{FOLDER}/{}.json", hex::encode(&name[..*ID_LENGTHS.start()])))
}
