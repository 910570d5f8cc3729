//! The token's folder: its lock, and the writes that only the lock's holder may make.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write as _};
use std::os::unix::fs::{DirBuilderExt as _, MetadataExt as _, fchown, lchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::files::{self, FileLock, optional};
use super::{alias, identity, resident, settings};
use crate::{Error, Result};

/// Only the lock's holder writes, so one name serves, and a killed writer leaves at most one.
const PENDING: &str = ".pending";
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
        if let Some(folder) = Self::acquire_existing(home, patience)? {
            return Ok(folder);
        }
        let folder = make_folder(home).and_then(|()| open_folder(home));
        Self::lock(home, folder.map_err(Error::io("open the token folder", home))?, patience)
    }

    /// The same, but a folder that is missing stays so.
    pub fn acquire_existing(home: &'a Path, patience: Duration) -> Result<Option<Self>> {
        let folder = optional(open_folder(home)).map_err(Error::io("open the token folder", home))?;
        folder.map(|folder| Self::lock(home, folder, patience)).transpose()
    }

    fn lock(home: &'a Path, folder: File, patience: Duration) -> Result<Self> {
        let lock = FileLock::acquire(folder, patience).map_err(Error::io("lock", home))?;
        Ok(Self { home, lock: lock.ok_or_else(|| Error::Locked(home.to_owned(), patience))? })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.join(name)
    }

    /// Makes a new file, open for reading and appending.
    pub fn create_file(&self, path: &Path) -> io::Result<File> {
        let file = files::open(path, File::options().read(true).append(true).create_new(true))?;
        self.hand_over(|owner, group| fchown(&file, owner, group));
        Ok(file)
    }

    /// Makes a file that stands for something under way in this process, as its lock shows.
    pub fn create_locked(&self, prefix: &str, suffix: &str) -> Result<(PathBuf, FileLock)> {
        let nanos = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
        let path = self.path(&format!("{prefix}{nanos:020}-{}{suffix}", std::process::id()));
        let file = self.create_file(&path).map_err(Error::io("write", &path))?;
        file.lock().map_err(Error::io("lock", &path))?;
        Ok((path, FileLock(file)))
    }

    /// Those files, oldest first. This sweeps up the ones whose process has died.
    pub fn live_files(&self, prefix: &str, suffix: &str) -> Result<Vec<PathBuf>> {
        let mut names = files::names(self.home)?;
        names.retain(|name| name.starts_with(prefix) && name.ends_with(suffix));
        names.sort();
        let mut live = Vec::new();
        for path in names.iter().map(|name| self.path(name)) {
            if FileLock::is_held(&path)? {
                live.push(path);
            } else {
                self.remove(&path)?;
            }
        }
        Ok(live)
    }

    pub fn open_or_create(&self, path: &Path) -> io::Result<File> {
        optional(files::open(path, File::options().read(true).append(true)))?
            .map_or_else(|| self.create_file(path), Ok)
    }

    pub fn create_folder(&self, path: &Path) -> io::Result<()> {
        if !path.is_dir() {
            make_folder(path)?;
            self.hand_over(|owner, group| lchown(path, owner, group));
        }
        Ok(())
    }

    /// Gives something new to the folder's owner, whom a command under sudo would otherwise lock out.
    fn hand_over(&self, change_owner: impl FnOnce(Option<u32>, Option<u32>) -> io::Result<()>) {
        // Only root can give a file away. For anyone else the failure changes nothing.
        let _ =
            self.lock.0.metadata().and_then(|folder| change_owner(Some(folder.uid()), Some(folder.gid())));
    }

    /// Gives `path` these bytes, or leaves it as it was, whether the process or the power dies.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let pending = self.path(PENDING);
        let write = || {
            optional(fs::remove_file(&pending))?;
            let mut file = self.create_file(&pending)?;
            file.write_all(bytes)?;
            file.sync_data()?;
            fs::rename(&pending, path)
        };
        write().map_err(|cause| {
            // The first failure is the one to report; the next write removes any leftover.
            let _ = fs::remove_file(&pending);
            Error::io("write", path)(cause)
        })
    }

    /// The files in `folder` that are named by 16 bytes in hex, starting with `prefix`. This passes over
    /// whatever else is there, such as an editor's backups.
    pub fn records(&self, folder: &str, prefix: &str) -> Result<Vec<PathBuf>> {
        let is_hex = |stem: &str| hex::decode_to_slice(stem, &mut [0; 16]).is_ok();
        let folder = self.path(folder);
        let mut names = super::files::names(&folder)?;
        names.retain(|name| name.starts_with(prefix) && name.strip_suffix(".json").is_some_and(is_hex));
        Ok(names.into_iter().map(|name| folder.join(name)).collect())
    }

    /// The files that hold the key itself, and not what it has done. Some may be missing.
    pub fn key_files(&self) -> Result<Vec<PathBuf>> {
        let own = [identity::FILE, settings::LARGE_BLOB_FILE].map(|name| self.path(name));
        Ok([own.into(), self.records(resident::FOLDER, "")?, self.records(alias::FOLDER, "")?].concat())
    }

    pub fn remove(&self, path: &Path) -> Result<()> {
        optional(fs::remove_file(path)).map(drop).map_err(Error::io("remove", path))
    }
}

/// With the final dot, anything but a folder fails to open, and a FIFO cannot block.
fn open_folder(path: &Path) -> io::Result<File> {
    File::open(path.join("."))
}

fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
