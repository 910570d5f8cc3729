//! Reading, writing and locking an open node, where a socket differs from hidraw.

use std::ffi::{c_int, c_void};

use rustix::io::Errno;

use super::interpose;
use crate::c;
use crate::connection::{self, Connection};

interpose! {
    fn [read](fd: c_int, out: *mut c_void, size: usize) -> isize =
        |next| after_read(fd, size > 0, next(fd, out, size));
    fn [__read_chk](fd: c_int, out: *mut c_void, size: usize, room: usize) -> isize =
        |next| after_read(fd, size > 0, next(fd, out, size, room));
    fn [readv](fd: c_int, parts: *const libc::iovec, count: c_int) -> isize =
        |next| after_read(fd, count > 0, next(fd, parts, count));
    fn [write](fd: c_int, data: *const c_void, size: usize) -> isize =
        |next| write_report(fd, || next(fd, data, size));
    fn [writev](fd: c_int, parts: *const libc::iovec, count: c_int) -> isize =
        |next| write_report(fd, || next(fd, parts, count));
    fn [flock](fd: c_int, operation: c_int) -> c_int =
        |next| after_flock(fd, operation, next(fd, operation));
}

/// A key that was pulled out reads as an error. Clients spin on an end of file.
fn after_read(fd: c_int, wants_bytes: bool, result: isize) -> isize {
    let has_ended = (result == 0 && wants_bytes) || (result < 0 && c::errno() == libc::ECONNRESET);
    if has_ended && Connection::of(fd).is_some() { c::fail(Errno::IO) } else { result }
}

/// The faults go before every report, as the program may have changed them since it opened the node.
fn write_report(fd: c_int, next: impl FnOnce() -> isize) -> isize {
    let Some(connection) = Connection::of(fd) else { return next() };
    match connection.tell_faults().map(|()| next()) {
        Ok(-1) => c::fail(connection::as_hidraw(Errno::from_raw_os_error(c::errno()))),
        Ok(size) => size,
        Err(error) => c::fail(error),
    }
}

/// A lock on a socket excludes nobody, so the device is told, and makes the clients that lock take turns.
fn after_flock(fd: c_int, operation: c_int, result: c_int) -> c_int {
    if result == 0
        && let Some(connection) = Connection::of(fd)
    {
        // A device that has gone shows at the next read or write.
        let _ = connection.set_locked(operation & libc::LOCK_UN == 0);
    }
    result
}
