//! `held-*.json`: faults that last as long as the process that holds them, for the signers that cannot
//! tell who is asking. Those signers share a lock on `signers.lock`, which shows that there are any.

use std::fs::{self, File, Metadata};
use std::io::{self, Write as _};
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};

use super::Locked;
use super::files::{self, FileLock};
use crate::{Error, Fault, Result};

pub const PREFIX: &str = "held-";
const SUFFIX: &str = ".json";
const SIGNERS: &str = "signers.lock";

impl Locked<'_> {
    /// Counts this process among the signers for as long as the file is open.
    pub fn join_signers(&self) -> Result<File> {
        let path = self.path(SIGNERS);
        let join = || self.open_or_create(&path).and_then(|file| file.lock_shared().map(|()| file));
        join().map_err(Error::io("lock", &path))
    }

    pub fn is_among_signers(&self, joined: &File) -> bool {
        let place = |file: io::Result<Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
        place(fs::metadata(self.path(SIGNERS))) == place(joined.metadata())
    }

    pub fn has_signers(&self) -> Result<bool> {
        FileLock::would_block(&self.path(SIGNERS), File::try_lock)
    }

    pub fn hold(&self, faults: &[Fault]) -> Result<(PathBuf, FileLock)> {
        let (path, mut lock) = self.create_locked(PREFIX, SUFFIX)?;
        lock.0.write_all(&files::to_json(&faults)).map_err(Error::io("write", &path))?;
        // Closing a file that was open for writing is what wakes a device.
        files::open(&path, File::options().append(true)).map_err(Error::io("write", &path))?;
        Ok((path, lock))
    }

    /// The faults of the holders that live, oldest first.
    pub fn held_faults(&self) -> Result<Vec<Fault>> {
        let mut faults = Vec::new();
        for path in self.live_files(PREFIX, SUFFIX)? {
            faults.extend(files::read_json::<Vec<Fault>>(&path)?.unwrap_or_default());
        }
        Ok(faults)
    }
}

/// Whether a signer has ever joined in this very folder.
pub fn knows_signers(home: &Path) -> bool {
    home.join(SIGNERS).exists()
}
