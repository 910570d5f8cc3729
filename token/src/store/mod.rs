//! The token's folder: who may write to it, and when it is made.
//!
//! Every writer holds the folder's lock. Every file but the state and the journal is replaced
//! whole by a rename, so reading those needs no lock.

pub(crate) mod files;
mod identity;
mod state;

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt as _, PermissionsExt as _};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use identity::FORMAT;
pub(crate) use identity::Identity;
pub(crate) use state::State;

use crate::{Error, Result};
use files::FileLock;

/// Holders keep the lock for microseconds, so one that outlasts this has been stopped.
pub(crate) const LOCK_TIMEOUT: Duration = Duration::from_secs(20);

/// A token's folder, locked against all other threads and processes until dropped.
pub(crate) struct Locked<'a> {
    pub home: &'a Path,
    lock: FileLock,
}

impl<'a> Locked<'a> {
    /// Locks the folder itself, which is made if it is missing, and looks at nothing inside.
    pub fn acquire(home: &'a Path, patience: Duration) -> Result<Self> {
        // With the final dot, anything but a folder fails to open, and a FIFO cannot block.
        let open = || File::open(home.join("."));
        let folder = match open() {
            Err(error) if error.kind() == ErrorKind::NotFound => make_folder(home).and_then(|()| open()),
            opened => opened,
        };
        let folder = folder.map_err(Error::io("open the token folder", home))?;
        let lock = FileLock::acquire(folder, patience).map_err(Error::io("lock", home))?;
        Ok(Self { home, lock: lock.ok_or_else(|| Error::Locked(home.to_owned(), patience))? })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.join(name)
    }

    /// Whether the folder holds anything that a new token would destroy.
    pub fn holds_token(&self) -> Result<bool> {
        // A new state alone is what a process leaves when it dies while making the token.
        let used = match files::read_json::<State>(&self.path(state::FILE)) {
            Ok(state) => state.is_some_and(|state| !state.is_new()),
            Err(Error::Damaged { .. }) => true,
            Err(error) => return Err(error),
        };
        Ok(used || Identity::exists(self.home) || self.has_resident_keys()?)
    }

    /// Writes an empty token. The identity goes last, as the mark that the token is whole.
    pub fn create(&self, identity: &Identity) -> Result<()> {
        // A folder with other things in it, such as /tmp, is not ours to close.
        if fs::read_dir(self.home).map_err(Error::io("list", self.home))?.next().is_none() {
            let mode = fs::metadata(self.home).map_err(Error::io("read", self.home))?.permissions().mode();
            // Only the owner may change the mode. The files are private whoever owns the folder.
            let _ = fs::set_permissions(self.home, Permissions::from_mode(mode & 0o700));
        }
        self.write_new_state()?;
        self.write_identity(identity)
    }
}

fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
