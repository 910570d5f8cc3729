//! Finds the machine's own libudev. Asked for it by name, the loader would answer with this library.

use std::ffi::{CStr, CString, OsStr, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::{OsStrExt as _, OsStringExt as _};
use std::path::{Path, PathBuf};
use std::{env, ptr};

use crate::c::Address;

const NAME: &str = "libudev.so.1";

/// The loader's handle for it, unless it is neither on `LD_LIBRARY_PATH` nor beside libc.
pub fn library() -> Option<*mut c_void> {
    static LIBRARY: Address = Address::new();
    LIBRARY.get(|| {
        let chosen = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let folders = env::split_paths(&chosen).filter(|folder| !folder.as_os_str().is_empty());
        folders.chain(libc_folder()).find_map(|folder| load(folder.join(NAME))).unwrap_or(ptr::null_mut())
    })
}

fn load(path: PathBuf) -> Option<*mut c_void> {
    let path = CString::new(path.into_os_string().into_vec()).ok()?;
    // SAFETY: the path is a string, and it names the library that the program asked for.
    let library = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_LOCAL) };
    (!library.is_null()).then_some(library)
}

fn libc_folder() -> Option<PathBuf> {
    let mut found = MaybeUninit::<libc::Dl_info>::uninit();
    // SAFETY: the version's text lies in libc, and `dladdr` fills `found` unless it returns 0.
    let path = unsafe {
        (libc::dladdr(libc::gnu_get_libc_version().cast(), found.as_mut_ptr()) != 0)
            .then(|| CStr::from_ptr(found.assume_init().dli_fname))?
    };
    Some(Path::new(OsStr::from_bytes(path.to_bytes())).parent()?.to_owned())
}
