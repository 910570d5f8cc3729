//! The four exported functions, and the barrier that no panic crosses.

mod input;
mod output;
mod sigpipe;

use std::ffi::{c_char, c_int};
use std::io::Write as _;
use std::panic::{self, AssertUnwindSafe};
use std::ptr;

use sk_api::abi;
use sk_soft_token::Operation;

use crate::calls;
use crate::failure::Failure;

// Fails to compile if a function strays from the shared declaration.
const _: (abi::ApiVersionFn, abi::EnrollFn, abi::SignFn, abi::LoadResidentKeysFn) =
    (sk_api_version, sk_enroll, sk_sign, sk_load_resident_keys);

/// The version of the interface; 0, which no caller takes, if `SK_SOFT_API_VERSION` is no number.
#[unsafe(no_mangle)]
extern "C" fn sk_api_version() -> u32 {
    barrier("sk_api_version", calls::api_version).unwrap_or(0)
}

/// Makes a key.
///
/// # Safety
/// Each pointer is null or valid, as `sk-api.h` describes it.
#[unsafe(no_mangle)]
unsafe extern "C" fn sk_enroll(
    alg: u32,
    challenge: *const u8,
    challenge_len: usize,
    application: *const c_char,
    flags: u8,
    pin: *const c_char,
    options: abi::Options,
    response: *mut *mut abi::EnrollResponse,
) -> c_int {
    status("sk_enroll", || {
        // SAFETY: the caller passes null or a writable pointer.
        let response = unsafe { input::cleared("the response", response, ptr::null_mut()) }?;
        let made = calls::journalled(Operation::Enroll, |policy, request| {
            // SAFETY: the caller passes null or valid pointers, which outlive this call.
            let call = unsafe {
                let challenge = input::bytes("the challenge", challenge, challenge_len)?;
                input::key_call(alg, challenge, application, flags, pin, options)?
            };
            calls::enroll(policy, request, &call)
        })?;
        *response = output::enroll_response(&made)?;
        Ok(())
    })
}

/// Signs `data`.
///
/// # Safety
/// Each pointer is null or valid, as `sk-api.h` describes it.
#[unsafe(no_mangle)]
unsafe extern "C" fn sk_sign(
    alg: u32,
    data: *const u8,
    data_len: usize,
    application: *const c_char,
    key_handle: *const u8,
    key_handle_len: usize,
    flags: u8,
    pin: *const c_char,
    options: abi::Options,
    response: *mut *mut abi::SignResponse,
) -> c_int {
    status("sk_sign", || {
        // SAFETY: the caller passes null or a writable pointer.
        let response = unsafe { input::cleared("the response", response, ptr::null_mut()) }?;
        let signed = calls::journalled(Operation::Sign, |policy, request| {
            if key_handle.is_null() {
                return Err(Failure::Null("the key handle"));
            }
            // SAFETY: the caller passes null or valid pointers, which outlive this call.
            let (call, handle) = unsafe {
                let data = input::bytes("the data", data, data_len)?;
                let handle = input::bytes("the key handle", key_handle, key_handle_len)?;
                (input::key_call(alg, data, application, flags, pin, options)?, handle)
            };
            calls::sign(policy, request, &call, handle)
        })?;
        *response = output::sign_response(&signed)?;
        Ok(())
    })
}

/// Lists the resident keys, oldest first.
///
/// # Safety
/// Each pointer is null or valid, as `sk-api.h` describes it.
#[unsafe(no_mangle)]
unsafe extern "C" fn sk_load_resident_keys(
    pin: *const c_char,
    options: abi::Options,
    keys: *mut *mut *mut abi::ResidentKey,
    count: *mut usize,
) -> c_int {
    status("sk_load_resident_keys", || {
        // SAFETY: the caller passes null or writable pointers.
        let (keys, count) = unsafe {
            (input::cleared("the key list", keys, ptr::null_mut()), input::cleared("the key count", count, 0))
        };
        let (keys, count) = (keys?, count?);
        let listed = calls::journalled(Operation::LIST, |policy, request| {
            // SAFETY: the caller passes null or valid pointers, which outlive this call.
            calls::list(policy, request, &unsafe { input::common(pin, options) }?)
        })?;
        (*keys, *count) = output::resident_keys(&listed)?;
        Ok(())
    })
}

fn status(function: &str, call: impl FnOnce() -> Result<(), Failure>) -> c_int {
    barrier(function, call).err().unwrap_or(abi::OK)
}

fn barrier<T>(function: &str, call: impl FnOnce() -> Result<T, Failure>) -> Result<T, c_int> {
    let _blocked = sigpipe::Blocked::in_this_thread();
    panic::catch_unwind(AssertUnwindSafe(call)).unwrap_or(Err(Failure::Panic)).map_err(|failure| {
        // One write keeps the line whole among threads. `eprintln!` would panic on a closed stderr.
        let _ = std::io::stderr().write_all(format!("sk-soft: {function}: {failure}\n").as_bytes());
        failure.code()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_general_failure() {
        assert_eq!(status("test", || panic!("on purpose")), abi::ERR_GENERAL);
        assert_eq!(status("test", || Ok(())), abi::OK);
    }
}
