//! Reading `/dev` or `/sys/class/hidraw`: the kernel's hidraw entries are left out, and ours come last.

use std::ffi::{CStr, c_char, c_int};
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use libc::{AT_FDCWD, DIR, dirent};
use rustix::io::Errno;

use super::interpose;
use crate::c::{self, Text};
use crate::key::{self, Key};
use crate::path::{self, Target};

/// The open streams on those folders. Finding one takes no lock, which a `fork` could leave held.
static SLOTS: [Slot; 1024] =
    [const { Slot { stream: AtomicPtr::new(ptr::null_mut()), listing: Mutex::new(None) } }; _];
/// How many of the slots have ever been used. In most programs, none.
static USED: AtomicUsize = AtomicUsize::new(0);

struct Slot {
    stream: AtomicPtr<DIR>,
    listing: Mutex<Option<Listing>>,
}

/// Our entries in one stream.
struct Listing {
    file_type: u8,
    entries: Vec<dirent>,
    given: usize,
}

interpose! {
    fn [opendir](path: Text) -> *mut DIR =
        |next| adopt(Target::of(AT_FDCWD, path).ask(path, next), path::is_class(path));
    fn [fdopendir](fd: c_int) -> *mut DIR = |next| adopt(next(fd), false);
    fn [readdir, readdir64](stream: *mut DIR) -> *mut dirent = |next| read_entry(stream, || next(stream));
    fn [readdir_r, readdir64_r](stream: *mut DIR, room: *mut dirent, out: *mut *mut dirent) -> c_int =
        |next| if slot_of(stream).is_some() { copy_entry(stream, room, out) } else { next(stream, room, out) };
    fn [rewinddir](stream: *mut DIR) -> () = |next| {
        with_listing(stream, |listing| *listing = Listing::new(listing.file_type));
        next(stream);
    };
    fn [closedir](stream: *mut DIR) -> c_int = |next| {
        if let Some(slot) = slot_of(stream) {
            slot.stream.store(ptr::null_mut(), Ordering::Release);
        }
        next(stream)
    };
}

impl Listing {
    fn new(file_type: u8) -> Self {
        let entry = |key: Key| {
            let mut name = [0; _];
            name.iter_mut().zip(key.name().bytes()).for_each(|(to, from)| *to = from as c_char);
            let d_reclen = size_of::<dirent>() as u16;
            dirent { d_ino: key.number.into(), d_off: 0, d_reclen, d_type: file_type, d_name: name }
        };
        Self { file_type, entries: c::keeping_errno(|| Key::present().map(entry).collect()), given: 0 }
    }

    fn next(&mut self) -> Option<*mut dirent> {
        let entry = self.entries.get_mut(self.given)?;
        self.given += 1;
        Some(entry)
    }
}

/// Gives a new stream a slot, if it reads one of the two folders.
fn adopt(stream: *mut DIR, is_class: bool) -> *mut DIR {
    // SAFETY: the stream has just been opened.
    if stream.is_null() || !(is_class || path::is_dev(unsafe { libc::dirfd(stream) }, b"")) {
        return stream;
    }
    let claim = |slot: &Slot| {
        slot.stream.compare_exchange(ptr::null_mut(), stream, Ordering::AcqRel, Ordering::Relaxed).is_ok()
    };
    let Some(index) = SLOTS.iter().position(claim) else {
        // SAFETY: the stream is open, and nobody else has it.
        unsafe { closedir(stream) };
        return c::fail(Errno::MFILE);
    };
    USED.fetch_max(index + 1, Ordering::AcqRel);
    if let Ok(mut listing) = SLOTS[index].listing.lock() {
        *listing = Some(Listing::new(if is_class { libc::DT_DIR } else { libc::DT_CHR }));
    }
    stream
}

fn slot_of(stream: *mut DIR) -> Option<&'static Slot> {
    let mut used = SLOTS.iter().take(USED.load(Ordering::Acquire));
    used.find(|slot| !stream.is_null() && slot.stream.load(Ordering::Acquire) == stream)
}

fn with_listing<T>(stream: *mut DIR, work: impl FnOnce(&mut Listing) -> T) -> Option<T> {
    slot_of(stream)?.listing.lock().ok()?.as_mut().map(work)
}

fn read_entry(stream: *mut DIR, next: impl Fn() -> *mut dirent) -> *mut dirent {
    if slot_of(stream).is_none() {
        return next();
    }
    loop {
        let entry = next();
        if entry.is_null() {
            return with_listing(stream, Listing::next).flatten().unwrap_or(entry);
        }
        // SAFETY: libc's entry has a whole name, though it may be shorter than the type.
        let name = unsafe { CStr::from_ptr((&raw const (*entry).d_name).cast()) };
        if key::node_number(name.to_bytes()).is_none() {
            return entry;
        }
    }
}

fn copy_entry(stream: *mut DIR, room: *mut dirent, out: *mut *mut dirent) -> c_int {
    // SAFETY: the stream is open, and the caller has promised room for an entry and for a pointer.
    unsafe {
        let entry = readdir(stream);
        *out = if entry.is_null() { entry } else { copy(entry, room) };
    }
    0
}

/// Copies an entry as far as the end of its name, and returns `to`.
///
/// # Safety
/// `from` must be an entry, and `to` have room for it.
pub unsafe fn copy(from: *const dirent, to: *mut dirent) -> *mut dirent {
    // SAFETY: the caller's promise.
    unsafe {
        let size =
            std::mem::offset_of!(dirent, d_name) + libc::strlen((&raw const (*from).d_name).cast()) + 1;
        to.cast::<u8>().copy_from_nonoverlapping(from.cast(), size);
    }
    to
}
