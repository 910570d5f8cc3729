//! What a path means to this process: `/dev/hidrawN` and `/sys/class/hidraw` are ours.

use std::ffi::{CStr, CString, c_int};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;
use std::sync::OnceLock;

use rustix::fs::{AtFlags, CWD, Stat};
use rustix::io::Errno;

use crate::c::{self, Failure, Text, at_load};
use crate::key::{self, Key};

pub const CLASS: &[u8] = b"/sys/class/hidraw";
/// A character device that everyone may read and write, to answer for a node.
const STAND_IN: &CStr = c"/dev/null";
/// A folder beside each key's that has nothing in it.
const EMPTY_FOLDER: &str = "empty";

/// Known early, so that listing another folder takes no call that a sandbox could forbid.
static DEV: OnceLock<Option<Stat>> = OnceLock::new();
at_load!(DEV.get_or_init(|| rustix::fs::stat(c"/dev").ok()));

/// Where a path leads.
pub enum Target {
    /// Where it would without the library.
    Same,
    Node(Key),
    /// To this path, in a key's folder.
    Moved(CString),
    /// It names a real key, or one that is unplugged.
    Nowhere,
}

impl Target {
    /// The target of `path`, which starts at the open `folder` if it is relative.
    pub fn of(folder: c_int, path: Text) -> Self {
        let path = path.bytes();
        if let Some(rest) = path.strip_prefix(CLASS).filter(|rest| matches!(rest, [] | [b'/', ..])) {
            return c::keeping_errno(|| in_class(rest).map_or(Self::Nowhere, Self::Moved));
        }
        let (parent, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
        match key::node_number(name) {
            Some(number) if c::keeping_errno(|| is_dev(folder, parent)) => {
                c::keeping_errno(|| Key::find(number)).map_or(Self::Nowhere, Self::Node)
            }
            _ => Self::Same,
        }
    }

    /// Asks libc a question about the target of `path`, under a name that the kernel knows.
    pub fn ask<T: Failure>(&self, path: Text, question: impl FnOnce(Text) -> T) -> T {
        match self {
            Self::Same => question(path),
            Self::Node(_) => question(STAND_IN.into()),
            Self::Moved(path) => question(path.as_c_str().into()),
            Self::Nowhere => c::fail(Errno::NOENT),
        }
    }
}

/// The real path of `rest`, which follows `/sys/class/hidraw`.
fn in_class(rest: &[u8]) -> Option<CString> {
    let joined = |folder: &Path, rest| CString::new([folder.as_os_str().as_bytes(), rest].concat()).ok();
    let rest = &rest[rest.iter().take_while(|&&byte| byte == b'/').count()..];
    match rest.split_at(rest.iter().take_while(|&&byte| byte != b'/').count()) {
        (b"" | b".", b"") => joined(&Key::all().next()?.parent().join(EMPTY_FOLDER), b""),
        (name, rest) => joined(&Key::find(key::node_number(name)?)?.folder, rest),
    }
}

/// Whether `path` is the empty folder that stands for `/sys/class/hidraw`.
pub fn is_class(path: Text) -> bool {
    matches!(path.bytes().strip_prefix(CLASS), Some(b"" | b"/" | b"/."))
}

/// Whether `path` from `folder` is `/dev`, by whatever name. An empty path is `folder` itself.
pub fn is_dev(folder: c_int, path: &[u8]) -> bool {
    // SAFETY: the program has lent the descriptor for this call. One that is not open only fails.
    let folder = (folder >= 0).then(|| unsafe { BorrowedFd::borrow_raw(folder) });
    let found = rustix::fs::statat(folder.unwrap_or(CWD), path, AtFlags::EMPTY_PATH);
    let dev = DEV.get().copied().unwrap_or_else(|| rustix::fs::stat(c"/dev").ok());
    found.ok().zip(dev).is_some_and(|(found, dev)| (found.st_dev, found.st_ino) == (dev.st_dev, dev.st_ino))
}
