//! `libsk_soft.so`: the token as an OpenSSH sk-provider.
//!
//! The library lives inside other people's processes. It starts no thread, installs no handler,
//! and reads its variables on each call. It keeps nothing between calls but what `login` notes. A
//! failure prints one line to stderr and leaves the outputs null; success prints nothing.

mod arguments;
mod calls;
mod failure;
#[allow(unsafe_code)]
mod ffi;
mod login;
mod manner;
mod response;
