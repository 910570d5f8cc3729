//! `scandir` and `glob`. Inside libc they read folders without passing the other hooks.

use std::ffi::{c_char, c_int, c_void};

use libc::{AT_FDCWD, DIR, dirent};
use rustix::io::Errno;

use super::{interpose, listing, status};
use crate::c::{self, Text};
use crate::path;

type Filter = Option<unsafe extern "C" fn(*const dirent) -> c_int>;
type Order = Option<unsafe extern "C" fn(*const c_void, *const c_void) -> c_int>;

/// glibc's `glob_t`, with the functions that `GLOB_ALTDIRFUNC` makes it use.
#[repr(C)]
pub struct Glob {
    count: usize,
    paths: *mut *mut c_char,
    offset: usize,
    flags: c_int,
    closedir: unsafe extern "C" fn(*mut DIR) -> c_int,
    readdir: unsafe extern "C" fn(*mut DIR) -> *mut dirent,
    opendir: unsafe extern "C" fn(Text) -> *mut DIR,
    lstat: unsafe extern "C" fn(Text, *mut libc::stat) -> c_int,
    stat: unsafe extern "C" fn(Text, *mut libc::stat) -> c_int,
}

interpose! {
    fn [scandir, scandir64](path: Text, out: *mut *mut *mut dirent, filter: Filter, order: Order) -> c_int =
        |next| if path::is_class(path) || path::is_dev(AT_FDCWD, path.bytes()) {
            scan(path, out, filter, order)
        } else {
            next(path, out, filter, order)
        };
    fn [glob, glob64](pattern: Text, flags: c_int, on_error: *const c_void, out: *mut Glob) -> c_int =
        |next| next(pattern, flags | lead_through_hooks(pattern, flags, out), on_error, out);
}

fn scan(path: Text, out: *mut *mut *mut dirent, filter: Filter, order: Order) -> c_int {
    // SAFETY: the stream is used only while it is open, and each block only within the size that it was
    // given. The caller has promised room at `out`, and functions that take entries. It frees the blocks.
    unsafe {
        let stream = listing::opendir(path);
        if stream.is_null() {
            return -1;
        }
        let copies: Vec<*mut dirent> = std::iter::repeat_with(|| listing::readdir(stream))
            .take_while(|entry| !entry.is_null())
            .filter(|&entry| filter.is_none_or(|filter| filter(entry) != 0))
            .map(|entry| (entry, libc::malloc(size_of::<dirent>()).cast::<dirent>()))
            .map(|(entry, room)| if room.is_null() { room } else { listing::copy(entry, room) })
            .collect();
        listing::closedir(stream);
        let array = libc::calloc(copies.len() + 1, size_of::<*mut dirent>()).cast::<*mut dirent>();
        if array.is_null() || copies.iter().any(|copy| copy.is_null()) {
            copies.into_iter().for_each(|copy| libc::free(copy.cast()));
            libc::free(array.cast());
            return c::fail(Errno::NOMEM);
        }
        array.copy_from_nonoverlapping(copies.as_ptr(), copies.len());
        if order.is_some() {
            libc::qsort(array.cast(), copies.len(), size_of::<*mut dirent>(), order);
        }
        *out = array;
        copies.len() as c_int
    }
}

/// Gives `glob` our functions if the pattern could match a node. Returns the flag that says so.
fn lead_through_hooks(pattern: Text, flags: c_int, out: *mut Glob) -> c_int {
    let is_ours = pattern.bytes().starts_with(b"/dev/") || pattern.bytes().starts_with(path::CLASS);
    if !is_ours || out.is_null() || flags & libc::GLOB_ALTDIRFUNC != 0 {
        return 0;
    }
    // SAFETY: the caller has promised a `glob_t`, and has left these fields unused.
    unsafe {
        (*out).closedir = listing::closedir;
        (*out).readdir = listing::readdir;
        (*out).opendir = listing::opendir;
        (*out).lstat = status::stat_with::<{ libc::AT_SYMLINK_NOFOLLOW }>;
        (*out).stat = status::stat_with::<0>;
    }
    libc::GLOB_ALTDIRFUNC
}
