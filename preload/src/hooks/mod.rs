//! The functions of libc that the library stands in front of.

mod descriptor;
mod ioctl;
mod listing;
mod open;
mod search;
mod status;

use std::ffi::c_char;

/// Defines C functions under each of their names. In the body, `next` is the function of that name in
/// the library that comes after this one.
///
/// Each is looked up when the library is loaded, since `dlsym` is not safe in a signal handler.
macro_rules! interpose {
    ($(fn [$($name:ident),+] $arguments:tt -> $output:ty = |$next:ident| $body:expr;)+) => {
        $($(interpose!($name $arguments $output, $next, $body);)+)+
    };
    ($name:ident ($($argument:ident: $kind:ty),*) $output:ty, $next:ident, $body:expr) => {
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($argument: $kind),*) -> $output {
            fn address() -> Option<*mut std::ffi::c_void> {
                $crate::c::symbol!(libc::RTLD_NEXT, $name)
            }
            fn $next($($argument: $kind),*) -> $output {
                $crate::c::call!(address(), ($($argument: $kind),*) -> $output)
            }
            $crate::c::at_load!(address());
            $body
        }
    };
}

use interpose;

/// AddressSanitizer stops a program whose first library is not its own, unless it is told this.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const c_char {
    c"verify_asan_link_order=0".as_ptr()
}
