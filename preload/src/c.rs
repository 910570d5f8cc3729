//! C's strings, failures and symbols.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering};

use rustix::io::Errno;

/// A `const char *` that is null or a whole string, as every caller in C promises.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Text<'a>(*const c_char, PhantomData<&'a CStr>);

impl<'a> Text<'a> {
    /// # Safety
    /// `text` must be null, or a string that lasts for `'a`.
    pub unsafe fn from_ptr(text: *const c_char) -> Self {
        Self(text, PhantomData)
    }

    /// The value of an environment variable, which lasts until the program changes it.
    pub fn variable(name: &CStr) -> Self {
        // SAFETY: `name` is a string, and `getenv` returns one or null.
        unsafe { Self::from_ptr(libc::getenv(name.as_ptr())) }
    }

    pub fn get(self) -> Option<&'a CStr> {
        // SAFETY: the type's promise.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) })
    }

    /// Null counts as empty.
    pub fn bytes(self) -> &'a [u8] {
        self.get().map_or(&[], CStr::to_bytes)
    }
}

impl<'a> From<&'a CStr> for Text<'a> {
    fn from(text: &'a CStr) -> Self {
        Self(text.as_ptr(), PhantomData)
    }
}

/// What a C function of some return type gives when it fails.
pub trait Failure {
    const FAILED: Self;
}

impl Failure for () {
    const FAILED: Self = ();
}

impl Failure for c_int {
    const FAILED: Self = -1;
}

impl Failure for isize {
    const FAILED: Self = -1;
}

impl Failure for u64 {
    const FAILED: Self = 0;
}

impl<T> Failure for *mut T {
    const FAILED: Self = ptr::null_mut();
}

impl<T> Failure for *const T {
    const FAILED: Self = ptr::null();
}

/// Fails in C's way.
pub fn fail<T: Failure>(error: Errno) -> T {
    set_errno(error.raw_os_error());
    T::FAILED
}

pub fn errno() -> c_int {
    // SAFETY: this is the address of the thread's own `errno`.
    unsafe { *libc::__errno_location() }
}

pub fn set_errno(value: c_int) {
    // SAFETY: this is the address of the thread's own `errno`.
    unsafe { *libc::__errno_location() = value };
}

/// Does `work` so that the program sees no change in `errno`.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    let before = errno();
    let result = work();
    set_errno(before);
    result
}

/// An address that is looked up once. Threads that race both look, so none can be left waiting by a `fork`.
pub struct Address(AtomicPtr<c_void>);

impl Address {
    const UNKNOWN: *mut c_void = ptr::without_provenance_mut(1);

    pub const fn new() -> Self {
        Self(AtomicPtr::new(Self::UNKNOWN))
    }

    /// What `find` gave, unless that was null. A look-up that fails leaves nothing for `dlerror`.
    pub fn get(&self, find: impl FnOnce() -> *mut c_void) -> Option<*mut c_void> {
        let mut address = self.0.load(Ordering::Acquire);
        if address == Self::UNKNOWN {
            address = keeping_errno(find);
            if address.is_null() {
                // SAFETY: it takes nothing, and its result is not used.
                keeping_errno(|| unsafe { libc::dlerror() });
            }
            self.0.store(address, Ordering::Release);
        }
        (!address.is_null()).then_some(address)
    }
}

/// The address of the function `$name` in the library with the handle `$library`, if it has one.
macro_rules! symbol {
    ($library:expr, $name:ident) => {{
        static ADDRESS: $crate::c::Address = $crate::c::Address::new();
        let library = $library;
        // SAFETY: `library` is one of the loader's handles, and the name ends in a zero.
        ADDRESS.get(|| unsafe { libc::dlsym(library, concat!(stringify!($name), "\0").as_ptr().cast()) })
    }};
}

/// Calls the C function at `$address`, or fails if there is none.
macro_rules! call {
    ($address:expr, ($($argument:ident: $kind:ty),*) -> $output:ty) => {
        match $address {
            // SAFETY: this is the function that ours stands in for. It has the same signature, and asks
            // of its arguments what our caller has promised.
            Some(address) => unsafe {
                let function: unsafe extern "C" fn($($kind),*) -> $output = std::mem::transmute(address);
                function($($argument),*)
            },
            None => $crate::c::fail::<$output>(rustix::io::Errno::NOSYS),
        }
    };
}

/// Runs `$work` when the library is loaded. Other libraries' constructors may call ours before that.
macro_rules! at_load {
    ($work:expr) => {
        const _: () = {
            extern "C" fn run() {
                let _ = $work;
            }
            #[used]
            #[unsafe(link_section = ".init_array")]
            static RUN: extern "C" fn() = run;
        };
    };
}

pub(crate) use {at_load, call, symbol};
