//! The C interface of OpenSSH's `sk-api.h`.
//!
//! The provider allocates each pointer of a response with `malloc`, and the caller releases them
//! one by one with `free`.

use std::ffi::{c_char, c_int};

/// The version that OpenSSH 9.1 and later, and libpq, ask for.
pub const VERSION: u32 = 0x000a_0000;
/// The version that OpenSSH 8.9 and 9.0 ask for. Its structs are the same.
pub const VERSION_OPENSSH_8_9: u32 = 0x0009_0000;
/// The half of a version that must match.
pub const VERSION_MAJOR_MASK: u32 = 0xffff_0000;

/// Reads a version as people write it: hex after `0x`, or decimal. Blank means [`VERSION`].
pub fn parse_version(text: &str) -> Option<u32> {
    let text = text.trim().to_ascii_lowercase();
    match text.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None if text.is_empty() => Some(VERSION),
        None => text.parse().ok(),
    }
}

/// Algorithm: ECDSA on P-256.
pub const ECDSA: u32 = 0;
/// Algorithm: Ed25519.
pub const ED25519: u32 = 1;

/// Request and response flag: user presence.
pub const USER_PRESENCE: u8 = 0x01;
/// Request and response flag: user verification.
pub const USER_VERIFICATION: u8 = 0x04;
/// Request flag: replace a resident key that has the same application and user id.
pub const FORCE: u8 = 0x10;
/// Request flag: store the key in the token.
pub const RESIDENT: u8 = 0x20;

/// Result: success.
pub const OK: c_int = 0;
/// Result: a failure that has no code of its own.
pub const ERR_GENERAL: c_int = -1;
/// Result: an unknown algorithm or required option.
pub const ERR_UNSUPPORTED: c_int = -2;
/// Result: the PIN is missing or wrong.
pub const ERR_PIN_REQUIRED: c_int = -3;
/// Result: no device, or none that knows the key handle.
pub const ERR_DEVICE_NOT_FOUND: c_int = -4;
/// Result: a resident key has the same application and user id.
pub const ERR_CREDENTIAL_EXISTS: c_int = -5;

/// A pointer and a length. C spells them as two fields, which has the same layout.
#[repr(C)]
#[derive(Debug)]
pub struct Buffer {
    /// The bytes, or null.
    pub data: *mut u8,
    /// How many there are.
    pub len: usize,
}

impl Buffer {
    /// No bytes.
    pub const NULL: Self = Self { data: std::ptr::null_mut(), len: 0 };
}

/// `struct sk_enroll_response`.
#[repr(C)]
#[derive(Debug)]
pub struct EnrollResponse {
    /// The flags that go into the key file.
    pub flags: u8,
    /// The 65-byte uncompressed point, or 32 bytes for Ed25519.
    pub public_key: Buffer,
    /// What `sk_sign` needs to find the key again.
    pub key_handle: Buffer,
    /// The attestation signature, in DER.
    pub signature: Buffer,
    /// The attestation certificate, in DER.
    pub attestation_cert: Buffer,
    /// The authenticator data, wrapped as a CBOR byte string.
    pub authdata: Buffer,
}

/// `struct sk_sign_response`.
#[repr(C)]
#[derive(Debug)]
pub struct SignResponse {
    /// The authenticator's flags, as signed.
    pub flags: u8,
    /// The signature counter, as signed.
    pub counter: u32,
    /// ECDSA's r, unsigned big endian, or the whole Ed25519 signature.
    pub sig_r: Buffer,
    /// ECDSA's s; null for Ed25519.
    pub sig_s: Buffer,
}

/// `struct sk_resident_key`.
#[repr(C)]
#[derive(Debug)]
pub struct ResidentKey {
    /// [`ECDSA`] or [`ED25519`].
    pub alg: u32,
    /// The key's place in the list.
    pub slot: usize,
    /// The application, as a C string.
    pub application: *mut c_char,
    /// The public key and handle. libpq frees no other buffer of it.
    pub key: EnrollResponse,
    /// Has [`USER_VERIFICATION`] if the key needs it.
    pub flags: u8,
    /// The user id.
    pub user_id: Buffer,
}

/// `struct sk_option`.
#[repr(C)]
#[derive(Debug)]
pub struct SkOption {
    /// The name, as a C string.
    pub name: *const c_char,
    /// The value, as a C string.
    pub value: *const c_char,
    /// Non-zero if a provider that does not know the option must fail.
    pub required: u8,
}

/// Null, or an array of options that ends with a null pointer.
pub type Options = *const *const SkOption;

/// `sk_api_version`.
pub type ApiVersionFn = unsafe extern "C" fn() -> u32;

/// `sk_enroll`.
pub type EnrollFn = unsafe extern "C" fn(
    alg: u32,
    challenge: *const u8,
    challenge_len: usize,
    application: *const c_char,
    flags: u8,
    pin: *const c_char,
    options: Options,
    response: *mut *mut EnrollResponse,
) -> c_int;

/// `sk_sign`.
pub type SignFn = unsafe extern "C" fn(
    alg: u32,
    data: *const u8,
    data_len: usize,
    application: *const c_char,
    key_handle: *const u8,
    key_handle_len: usize,
    flags: u8,
    pin: *const c_char,
    options: Options,
    response: *mut *mut SignResponse,
) -> c_int;

/// `sk_load_resident_keys`.
pub type LoadResidentKeysFn = unsafe extern "C" fn(
    pin: *const c_char,
    options: Options,
    keys: *mut *mut *mut ResidentKey,
    count: *mut usize,
) -> c_int;
