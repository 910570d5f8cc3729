//! Reads and locks single files.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd as _;
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result, text};

/// Starts the name of the file that a request keeps while it waits for its touch.
pub const TOUCH_PREFIX: &str = "touch-";

const MAX_FILE_LEN: usize = 256 * 1024;

/// Opens a file that only its owner may read. A FIFO in its place fails rather than blocks.
pub fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    let file = options.mode(0o600).custom_flags(libc::O_NONBLOCK).open(path)?;
    // In a host that has closed stderr, the next message would land in this file. A copy of the
    // descriptor is numbered 3 or more.
    if file.as_raw_fd() <= libc::STDERR_FILENO { file.try_clone() } else { Ok(file) }
}

/// `None` if the file or folder is not there.
pub fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub fn read_all(file: &File, path: &Path) -> Result<Vec<u8>> {
    text::read_limited(file, MAX_FILE_LEN).map_err(Error::io("read", path))
}

pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    let file = optional(open(path, File::options().read(true))).map_err(Error::io("read", path))?;
    file.map(|file| read_all(&file, path)).transpose()
}

pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    read(path)?.map(|bytes| parse_json(&bytes, path)).transpose()
}

pub fn parse_json<T: DeserializeOwned>(bytes: &[u8], path: &Path) -> Result<T> {
    let text = text::decode(bytes).map_err(|cause| Error::damaged(path, cause))?;
    serde_json::from_str(&text).map_err(|cause| {
        let cause = cause.to_string();
        // These messages quote the value, which may be a PIN that someone typed in.
        match cause.rsplit_once(", expected").filter(|_| cause.starts_with("invalid")) {
            Some((_, wanted)) => Error::damaged(path, format!("expected{wanted}")),
            None => Error::damaged(path, cause),
        }
    })
}

pub fn to_json(value: &impl Serialize) -> Vec<u8> {
    let mut json = serde_json::to_vec_pretty(value).expect("the token's records have string keys");
    json.push(b'\n');
    json
}

/// The names in a folder, in no order. A missing folder has none.
pub fn names(folder: &Path) -> Result<Vec<String>> {
    let entries = optional(fs::read_dir(folder)).map_err(Error::io("list", folder))?;
    let names =
        entries.into_iter().flatten().map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    names.collect::<io::Result<_>>().map_err(Error::io("list", folder))
}

/// An exclusive `flock`, which the kernel releases if its holder dies.
#[derive(Debug)]
pub struct FileLock(pub File);

impl FileLock {
    /// `None` if the lock stays taken. A blocking `flock` could be timed out only by a signal,
    /// which a library inside another program may not use.
    pub fn acquire(file: File, patience: Duration) -> io::Result<Option<Self>> {
        let start = Instant::now();
        let mut pause = Duration::from_micros(20);
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Some(Self(file))),
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if start.elapsed() >= patience => return Ok(None),
                Err(TryLockError::WouldBlock) => std::thread::sleep(pause),
            }
            pause = (pause * 2).min(Duration::from_millis(2));
        }
    }

    /// Whether a live process holds the lock on `path`.
    pub fn is_held(path: &Path) -> Result<bool> {
        Self::would_block(path, File::try_lock_shared)
    }

    /// Whether a lock on `path` stands in the way of `attempt`.
    pub fn would_block(path: &Path, attempt: fn(&File) -> Result<(), TryLockError>) -> Result<bool> {
        let opened = optional(open(path, File::options().read(true)));
        let Some(file) = opened.map_err(Error::io("read", path))? else { return Ok(false) };
        match attempt(&file) {
            Ok(()) => file.unlock().map(|()| false),
            Err(TryLockError::WouldBlock) => Ok(true),
            Err(TryLockError::Error(cause)) => Err(cause),
        }
        .map_err(Error::io("lock", path))
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread has just forked shares the lock.
        let _ = self.0.unlock();
    }
}
