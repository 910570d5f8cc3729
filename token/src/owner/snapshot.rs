//! Puts the key back as it was, so that each run of a client meets the same one.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::Token;
use crate::store::{Locked, files};
use crate::{Error, Result};

/// The files of all that a client can change on a key, but for its counter.
#[doc(hidden)]
pub struct Snapshot(BTreeMap<PathBuf, Vec<u8>>);

#[doc(hidden)]
impl Token {
    /// The PIN and its tries, the settings, the resident keys and the large blob, as they are now.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::of(&self.lock()?.0)
    }

    /// Goes back to `snapshot`, and says whether anything had changed.
    pub fn restore(&self, snapshot: &Snapshot) -> Result<bool> {
        let (folder, _) = self.lock()?;
        let now = Snapshot::of(&folder)?;
        for path in now.0.keys().filter(|path| !snapshot.0.contains_key(*path)) {
            folder.remove(path)?;
        }
        for (path, bytes) in snapshot.0.iter().filter(|(path, bytes)| now.0.get(*path) != Some(bytes)) {
            // A reset takes the folders too.
            let parent = path.parent().unwrap_or(folder.home);
            folder.create_folder(parent).map_err(Error::io("make", parent))?;
            folder.replace(path, bytes)?;
        }
        Ok(now.0 != snapshot.0)
    }
}

impl Snapshot {
    fn of(folder: &Locked<'_>) -> Result<Self> {
        let mut contents = BTreeMap::new();
        for path in folder.key_files()? {
            contents.extend(files::read(&path)?.map(|bytes| (path, bytes)));
        }
        Ok(Self(contents))
    }
}
