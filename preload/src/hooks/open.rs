//! Opening a node connects to its device.

use std::ffi::{c_int, c_uint};
use std::os::fd::{AsRawFd as _, IntoRawFd as _};

use libc::{AT_FDCWD, FILE};
use rustix::fs::OFlags;

use super::interpose;
use crate::c::{self, Text};
use crate::connection;
use crate::path::Target;

interpose! {
    fn [open, open64](path: Text, flags: c_int, mode: c_uint) -> c_int =
        |next| open_descriptor(AT_FDCWD, path, flags, |path| next(path, flags, mode));
    fn [openat, openat64](folder: c_int, path: Text, flags: c_int, mode: c_uint) -> c_int =
        |next| open_descriptor(folder, path, flags, |path| next(folder, path, flags, mode));
    fn [__open_2, __open64_2](path: Text, flags: c_int) -> c_int =
        |next| open_descriptor(AT_FDCWD, path, flags, |path| next(path, flags));
    fn [__openat_2, __openat64_2](folder: c_int, path: Text, flags: c_int) -> c_int =
        |next| open_descriptor(folder, path, flags, |path| next(folder, path, flags));
    fn [fopen, fopen64](path: Text, mode: Text) -> *mut FILE =
        |next| open_stream(path, mode, |path| next(path, mode));
}

fn open_descriptor(folder: c_int, path: Text, flags: c_int, next: impl FnOnce(Text) -> c_int) -> c_int {
    match Target::of(folder, path) {
        Target::Node(key) => connection::open(&key, OFlags::from_bits_retain(flags.cast_unsigned()))
            .map_or_else(c::fail, |fd| fd.into_raw_fd()),
        other => other.ask(path, next),
    }
}

fn open_stream(path: Text, mode: Text, next: impl FnOnce(Text) -> *mut FILE) -> *mut FILE {
    let key = match Target::of(AT_FDCWD, path) {
        Target::Node(key) => key,
        other => return other.ask(path, next),
    };
    let flags = if mode.bytes().contains(&b'e') { OFlags::CLOEXEC } else { OFlags::empty() };
    connection::open(&key, flags).map_or_else(c::fail, |fd| {
        // SAFETY: the descriptor is open, and the mode is a string.
        let stream = unsafe { libc::fdopen(fd.as_raw_fd(), mode.get().unwrap_or_default().as_ptr()) };
        if !stream.is_null() {
            let _owned_by_the_stream = fd.into_raw_fd();
        }
        stream
    })
}
