//! libudev, with our keys in the place of the kernel's hidraw devices.
//!
//! Firefox and others find libudev with `dlopen`, which no interposed symbol reaches. So the library has
//! the soname `libudev.so.1`, the loader takes it for the real one, and it must define every function.
//! It opens the real one by its path, if there is one, and passes on whatever is not about hidraw.
//!
//! A handle is either the real library's or ours. Ours have their lowest bit set.

mod device;
mod enumerate;
mod list;
mod monitor;
mod system;

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::ptr;
use std::rc::Rc;

use crate::c::Text;

/// A pointer to one of libudev's objects, or null.
type Handle = *mut c_void;

/// Calls the real library's function of this name and signature.
macro_rules! real {
    ($name:ident $arguments:tt -> $output:ty) => {
        $crate::c::call!(
            $crate::udev::system::library().and_then(|library| $crate::c::symbol!(library, $name)),
            $arguments -> $output
        )
    };
}

/// Defines C functions that the real library answers alone.
macro_rules! passed_on {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $output:ty;)+) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name($($argument: $kind),*) -> $output {
            real!($name($($argument: $kind),*) -> $output)
        }
    )+};
}

/// Defines C functions whose first argument is a handle. The body runs if it is one of ours, and the
/// real library's function otherwise.
macro_rules! methods {
    ($(fn $name:ident($this:ident: &$class:ty $(, $argument:ident: $kind:ty)*) -> $output:ty = $body:expr;)+) => {$(
        #[unsafe(no_mangle)]
        pub(super) extern "C" fn $name(handle: Handle $(, $argument: $kind)*) -> $output {
            // SAFETY: the caller has promised a live handle of the class that the function is named for.
            match unsafe { $crate::udev::ours::<$class>(handle) } {
                Some($this) => $body,
                None => $crate::udev::real!($name(handle: Handle $(, $argument: $kind)*) -> $output),
            }
        }
    )+};
}

/// Defines the two C functions that count the references to objects of a class.
macro_rules! counted {
    ($class:ty, $more:ident, $fewer:ident) => {
        $crate::udev::methods! {
            fn $more(object: &$class) -> Handle = {
                // SAFETY: every object of this class is in an `Rc`.
                unsafe { std::rc::Rc::increment_strong_count(object) };
                $crate::udev::lend(object)
            };
            fn $fewer(object: &$class) -> Handle = {
                // SAFETY: every object of this class is in an `Rc`, and the caller gives up its reference.
                unsafe { std::rc::Rc::decrement_strong_count(object) };
                std::ptr::null_mut()
            };
        }
    };
}

use {counted, methods, real};

/// A handle that the caller must give back. As in libudev, only one thread at a time may use it.
fn give<T>(object: Rc<T>) -> Handle {
    lend(Rc::into_raw(object))
}

/// A handle that lasts as long as `object`.
fn lend<T>(object: *const T) -> Handle {
    const { assert!(align_of::<T>() > 1) };
    object.cast_mut().map_addr(|address| address | 1).cast()
}

/// The object behind a handle, unless the handle is the real library's.
///
/// # Safety
/// A handle of ours must be that of a live `T`.
unsafe fn ours<'a, T>(handle: Handle) -> Option<&'a T> {
    // SAFETY: the caller's promise.
    (handle.addr() & 1 == 1).then(|| unsafe { &*handle.map_addr(|address| address & !1).cast() })
}

/// The context on a machine that has no libudev.
struct Context {
    user_data: Cell<*mut c_void>,
}

#[unsafe(no_mangle)]
extern "C" fn udev_new() -> Handle {
    match real!(udev_new() -> Handle) {
        context if context.is_null() => give(Rc::new(Context { user_data: Cell::new(ptr::null_mut()) })),
        context => context,
    }
}

counted!(Context, udev_ref, udev_unref);

methods! {
    fn udev_get_userdata(context: &Context) -> *mut c_void = context.user_data.get();
    fn udev_set_userdata(context: &Context, data: *mut c_void) -> () = context.user_data.set(data);
    fn udev_get_log_priority(_context: &Context) -> c_int = libc::LOG_ERR;
}

passed_on! {
    fn udev_set_log_priority(context: Handle, priority: c_int) -> ();
    fn udev_set_log_fn(context: Handle, function: *const c_void) -> ();
    fn udev_device_new_from_environment(context: Handle) -> Handle;
    fn udev_hwdb_new(context: Handle) -> Handle;
    fn udev_hwdb_ref(database: Handle) -> Handle;
    fn udev_hwdb_unref(database: Handle) -> Handle;
    fn udev_hwdb_get_properties_list_entry(database: Handle, alias: Text, flags: c_int) -> Handle;
    fn udev_queue_new(context: Handle) -> Handle;
    fn udev_queue_ref(queue: Handle) -> Handle;
    fn udev_queue_unref(queue: Handle) -> Handle;
    fn udev_queue_flush(queue: Handle) -> c_int;
    fn udev_queue_get_fd(queue: Handle) -> c_int;
    fn udev_queue_get_kernel_seqnum(queue: Handle) -> u64;
    fn udev_queue_get_queue_is_empty(queue: Handle) -> c_int;
    fn udev_queue_get_queued_list_entry(queue: Handle) -> Handle;
    fn udev_queue_get_seqnum_is_finished(queue: Handle, number: u64) -> c_int;
    fn udev_queue_get_seqnum_sequence_is_finished(queue: Handle, first: u64, last: u64) -> c_int;
    fn udev_queue_get_udev(queue: Handle) -> Handle;
    fn udev_queue_get_udev_is_active(queue: Handle) -> c_int;
    fn udev_queue_get_udev_seqnum(queue: Handle) -> u64;
    fn udev_util_encode_string(text: Text, out: *mut c_char, size: usize) -> c_int;
}
