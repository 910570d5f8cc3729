//! `replies`: the form of the device's honest replies, kept only while a check of a client watches.

use std::fs::{self, File};
use std::io::Write as _;
use std::path::PathBuf;

use super::Token;
use crate::damage::Tree;
use crate::store::files::{self, FileLock};
use crate::{Error, Result, cbor};

const NAME: &str = "replies";

/// Collects replies until it is dropped.
#[doc(hidden)]
#[derive(Debug)]
pub struct ReplyWatch {
    path: PathBuf,
    _lock: FileLock,
}

#[doc(hidden)]
impl Token {
    /// Has devices, in any process, note their replies. The caller holds the token's faults.
    pub fn watch_replies(&self) -> Result<ReplyWatch> {
        let folder = self.lock_folder()?;
        let path = folder.path(NAME);
        folder.remove(&path)?;
        let file = folder.create_file(&path).map_err(Error::io("write", &path))?;
        file.lock().map_err(Error::io("lock", &path))?;
        Ok(ReplyWatch { path, _lock: FileLock(file) })
    }

    pub(crate) fn is_watched(&self) -> Result<bool> {
        FileLock::is_held(&self.home().join(NAME))
    }

    /// Notes an honest reply, if a check is watching. `message` is the name by which damage reaches it.
    pub fn note_reply(&self, message: &str, reply: &Tree) -> Result<()> {
        if !self.is_watched()? {
            return Ok(());
        }
        let path = self.home().join(NAME);
        let record = cbor::encode(&Tree::Array(vec![message.into(), blanked(reply)]));
        let file = files::open(&path, File::options().append(true));
        files::optional(file.and_then(|mut it| it.write_all(&record))).map_err(Error::io("write", &path))?;
        Ok(())
    }
}

impl ReplyWatch {
    /// Each reply so far, after its message's name.
    pub fn replies(&self) -> Result<Vec<(String, Tree)>> {
        let bytes = fs::read(&self.path).map_err(Error::io("read", &self.path))?;
        let mut rest = &bytes[..];
        Ok(std::iter::from_fn(|| ciborium::from_reader(&mut rest).ok()).collect())
    }
}

impl Drop for ReplyWatch {
    fn drop(&mut self) {
        // Without its lock, a file that stays means nothing.
        let _ = fs::remove_file(&self.path);
    }
}

/// Bytes may be secret, so only their number is kept.
fn blanked(tree: &Tree) -> Tree {
    match tree {
        Tree::Bytes(bytes) => Tree::Bytes(vec![0; bytes.len()]),
        Tree::Array(items) => Tree::Array(items.iter().map(blanked).collect()),
        Tree::Map(members) => {
            Tree::Map(members.iter().map(|(name, it)| (name.clone(), blanked(it))).collect())
        }
        leaf => leaf.clone(),
    }
}
