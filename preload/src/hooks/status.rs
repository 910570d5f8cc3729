//! Questions about a file. A node is a character device, by its path and when it is open.

use std::ffi::{c_int, c_uint, c_void};

use libc::AT_FDCWD;

use super::interpose;
use crate::c::{Failure, Text};
use crate::connection::Connection;
use crate::key::device_number;
use crate::path::Target;

const NODE_MODE: u16 = libc::S_IFCHR as u16 | 0o666;

interpose! {
    fn [stat, stat64, lstat, lstat64](path: Text, out: *mut libc::stat) -> c_int =
        |next| of_path(AT_FDCWD, path, out, |path| next(path, out));
    fn [fstatat, fstatat64](folder: c_int, path: Text, out: *mut libc::stat, flags: c_int) -> c_int =
        |next| of_path(folder, path, out, |path| next(folder, path, out, flags));
    fn [statx](folder: c_int, path: Text, flags: c_int, mask: c_uint, out: *mut libc::statx) -> c_int =
        |next| of_path(folder, path, out, |path| next(folder, path, flags, mask, out));
    fn [fstat, fstat64](fd: c_int, out: *mut libc::stat) -> c_int =
        |next| of_descriptor(fd, out, next(fd, out));

    // Programs that were built against glibc before 2.33 call these instead.
    fn [__xstat, __xstat64, __lxstat, __lxstat64](version: c_int, path: Text, out: *mut libc::stat) -> c_int =
        |next| of_path(AT_FDCWD, path, out, |path| next(version, path, out));
    fn [__fxstatat, __fxstatat64]
        (version: c_int, folder: c_int, path: Text, out: *mut libc::stat, flags: c_int) -> c_int =
        |next| of_path(folder, path, out, |path| next(version, folder, path, out, flags));
    fn [__fxstat, __fxstat64](version: c_int, fd: c_int, out: *mut libc::stat) -> c_int =
        |next| of_descriptor(fd, out, next(version, fd, out));

    fn [access, eaccess, euidaccess](path: Text, mode: c_int) -> c_int =
        |next| ask(AT_FDCWD, path, |path| next(path, mode));
    fn [faccessat](folder: c_int, path: Text, mode: c_int, flags: c_int) -> c_int =
        |next| ask(folder, path, |path| next(folder, path, mode, flags));
    fn [readlink](path: Text, out: *mut c_void, size: usize) -> isize =
        |next| ask(AT_FDCWD, path, |path| next(path, out, size));
    fn [readlinkat](folder: c_int, path: Text, out: *mut c_void, size: usize) -> isize =
        |next| ask(folder, path, |path| next(folder, path, out, size));

    // `ls -l` complains of a file for which these fail.
    fn [getxattr, lgetxattr](path: Text, name: Text, out: *mut c_void, size: usize) -> isize =
        |next| ask(AT_FDCWD, path, |path| next(path, name, out, size));
    fn [listxattr, llistxattr](path: Text, out: *mut c_void, size: usize) -> isize =
        |next| ask(AT_FDCWD, path, |path| next(path, out, size));
}

/// `stat` or `lstat`, by their flags, even where libc is too old to have functions of those names.
pub unsafe extern "C" fn stat_with<const FLAGS: c_int>(path: Text, out: *mut libc::stat) -> c_int {
    // SAFETY: the path is a string, and the caller has promised room for the kernel's `stat`, which is libc's.
    let call =
        |path: Text| unsafe { libc::syscall(libc::SYS_newfstatat, AT_FDCWD, path, out, FLAGS) as c_int };
    of_path(AT_FDCWD, path, out, call)
}

fn ask<T: Failure>(folder: c_int, path: Text, next: impl FnOnce(Text) -> T) -> T {
    Target::of(folder, path).ask(path, next)
}

fn of_path(folder: c_int, path: Text, out: *mut impl Status, next: impl FnOnce(Text) -> c_int) -> c_int {
    let target = Target::of(folder, path);
    let result = target.ask(path, next);
    match target {
        // SAFETY: the call has succeeded, so it has filled `out`.
        Target::Node(key) if result == 0 => unsafe { &mut *out }.describe_node(key.number),
        // With `AT_EMPTY_PATH`, the question is about the descriptor.
        _ if path.bytes().is_empty() => return of_descriptor(folder, out, result),
        _ => {}
    }
    result
}

fn of_descriptor(fd: c_int, out: *mut impl Status, result: c_int) -> c_int {
    if result == 0
        && let Some(connection) = Connection::of(fd)
    {
        // SAFETY: the call has succeeded, so it has filled `out`.
        unsafe { &mut *out }.describe_node(connection.number);
    }
    result
}

/// What `stat` or `statx` fills in.
trait Status {
    /// Makes this the status of `hidrawN`. No file is on device 0, so none has the same identity.
    fn describe_node(&mut self, number: u32);
}

impl Status for libc::stat {
    fn describe_node(&mut self, number: u32) {
        (self.st_mode, self.st_rdev) = (NODE_MODE.into(), device_number(number));
        (self.st_dev, self.st_ino) = (0, number.into());
    }
}

impl Status for libc::statx {
    fn describe_node(&mut self, number: u32) {
        self.stx_mode = NODE_MODE;
        (self.stx_rdev_major, self.stx_rdev_minor) = (rustix::fs::major(device_number(number)), number);
        (self.stx_dev_major, self.stx_dev_minor, self.stx_ino) = (0, 0, number.into());
    }
}
