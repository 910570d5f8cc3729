//! `libsk_soft_preload.so`: shows running devices to one process tree as hidraw nodes.
//!
//! It holds no key logic. `hooks` stands in front of libc and `udev` in front of libudev. They show the
//! folders that `SK_SOFT_PRELOAD` lists as `/dev/hidrawN`, hide the kernel's hidraw nodes, and turn an
//! `open` into a connection to the device. `vhid/src/transport/preload` is the other end.
//!
//! Every program in the tree loads this, so a call that is not about a key must go on to libc without
//! allocating, locking or changing `errno`: it may come from a signal handler, from the child of a
//! threaded `fork`, or from an allocator that is starting up. For the same reason nothing runs a thread,
//! and the library's own system calls bypass libc.
//!
//! It is built with `panic = "abort"`. No panic can then cross into C, and no frame has a clean-up
//! that would stop `pthread_cancel` on its way through a blocked `read`.

// Stable Rust cannot define a variadic function such as `open`. On these targets, one with fixed
// arguments is called in the same way, and each of libc's `64` types is the same as the plain one.
#![cfg(all(target_os = "linux", target_env = "gnu", any(target_arch = "x86_64", target_arch = "aarch64")))]
#![expect(unsafe_code, reason = "the whole crate is a C boundary")]

mod c;
mod connection;
mod hooks;
mod key;
mod path;
mod udev;
