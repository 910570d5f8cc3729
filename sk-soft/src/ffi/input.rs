//! Borrows the caller's C arguments.

use std::ffi::{CStr, c_char};
use std::slice;

use sk_api::abi;

use crate::arguments::{Common, KeyCall, Setting};
use crate::failure::Failure;

/// Sets an output to `empty`, so that it is sound whatever happens next, and borrows it.
///
/// # Safety
/// `pointer` is null or writable for `'a`.
pub unsafe fn cleared<'a, T>(name: &'static str, pointer: *mut T, empty: T) -> Result<&'a mut T, Failure> {
    if pointer.is_null() {
        return Err(Failure::Null(name));
    }
    // SAFETY: the pointer is writable, and is initialised before it is borrowed.
    unsafe {
        pointer.write(empty);
        Ok(&mut *pointer)
    }
}

/// # Safety
/// `data` is null or points to `len` bytes that last for `'a`.
pub unsafe fn bytes<'a>(name: &'static str, data: *const u8, len: usize) -> Result<&'a [u8], Failure> {
    match (data.is_null(), len) {
        (_, 0) => Ok(&[]),
        (true, _) => Err(Failure::Null(name)),
        // SAFETY: not null, so the caller vouches for `len` bytes.
        (false, _) => Ok(unsafe { slice::from_raw_parts(data, len) }),
    }
}

/// # Safety
/// `application` is null or a C string that lasts for `'a`, and the rest is as for [`common`].
pub unsafe fn key_call<'a>(
    algorithm: u32,
    data: &'a [u8],
    application: *const c_char,
    flags: u8,
    pin: *const c_char,
    options: abi::Options,
) -> Result<KeyCall<'a>, Failure> {
    // SAFETY: the caller's promise is passed on.
    let (application, common) = unsafe { (string(application), common(pin, options)?) };
    let application = application.ok_or(Failure::Null("the application"))?;
    let application = str::from_utf8(application).map_err(|_| Failure::ApplicationEncoding)?;
    Ok(KeyCall { algorithm, data, application, flags, common })
}

/// # Safety
/// `pin` is null or a C string. `options` is null or a null-terminated array of options, whose
/// texts are null or C strings. All last for `'a`.
pub unsafe fn common<'a>(pin: *const c_char, mut options: abi::Options) -> Result<Common<'a>, Failure> {
    // SAFETY: the walk stops at the array's null, and every other pointer is checked for null.
    unsafe {
        let mut settings = Vec::new();
        while let Some(option) = options.as_ref().and_then(|option| option.as_ref()) {
            settings.push(Setting {
                name: string(option.name).ok_or(Failure::Null("an option's name"))?,
                value: string(option.value).unwrap_or_default(),
                required: option.required != 0,
            });
            options = options.add(1);
        }
        Ok(Common { pin: string(pin).unwrap_or_default(), options: settings })
    }
}

/// # Safety
/// `text` is null or a C string that lasts for `'a`.
unsafe fn string<'a>(text: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: not null, so the caller vouches for it.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes())
}
