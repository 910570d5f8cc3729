//! Loads a provider and calls it, as libpq does.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int};
use std::path::{Path, PathBuf};
use std::{ptr, slice};

use libloading::Library;

use crate::abi;

/// Why a provider could not be loaded, or what it answered.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file is no library, or lacks a function.
    #[error("cannot load the provider {path:?}: {cause}")]
    Load {
        /// The library.
        path: PathBuf,
        /// What the dynamic loader said.
        cause: String,
    },
    /// The library speaks another version of the interface.
    #[error("the provider has API version {0:#010x}, but {wanted:#010x} is needed", wanted = abi::VERSION)]
    Version(u32),
    /// A text argument cannot be a C string.
    #[error("the {0} contains a NUL byte")]
    Nul(&'static str),
    /// The provider returned a failure code.
    #[error("{function} returned {code} ({})", meaning(*code))]
    Failed {
        /// The C function.
        function: &'static str,
        /// Its result.
        code: c_int,
    },
    /// The provider reported success and gave nothing back.
    #[error("{0} reported success without a response")]
    NoResponse(&'static str),
}

fn meaning(code: c_int) -> &'static str {
    match code {
        abi::ERR_GENERAL => "general failure",
        abi::ERR_UNSUPPORTED => "unsupported",
        abi::ERR_PIN_REQUIRED => "the PIN is missing or wrong",
        abi::ERR_DEVICE_NOT_FOUND => "no device has this key",
        abi::ERR_CREDENTIAL_EXISTS => "the key exists",
        _ => "unknown code",
    }
}

/// A key that a provider lists.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ResidentKey {
    /// [`abi::ECDSA`] or [`abi::ED25519`].
    pub algorithm: u32,
    /// The application, such as `ssh:`.
    pub application: String,
    /// The 65-byte uncompressed point, or 32 bytes for Ed25519.
    pub public_key: Vec<u8>,
    /// What [`Provider::sign`] needs to find the key.
    pub key_handle: Vec<u8>,
    /// Has [`abi::USER_VERIFICATION`] if the key needs it.
    pub flags: u8,
    /// The user id.
    pub user_id: Vec<u8>,
}

/// The arguments of `sk_sign`.
#[derive(Clone, Copy)]
pub struct SignRequest<'a> {
    /// [`abi::ECDSA`] or [`abi::ED25519`].
    pub algorithm: u32,
    /// What to sign. The provider hashes it.
    pub data: &'a [u8],
    /// The key's application.
    pub application: &'a str,
    /// The key's handle.
    pub key_handle: &'a [u8],
    /// [`abi::USER_PRESENCE`] and [`abi::USER_VERIFICATION`], as wanted.
    pub flags: u8,
    /// The PIN, if there is one.
    pub pin: Option<&'a str>,
}

/// The answer of `sk_sign`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Signature {
    /// The authenticator's flags.
    pub flags: u8,
    /// The signature counter.
    pub counter: u32,
    /// ECDSA's r, perhaps without its leading zeros, or the whole Ed25519 signature.
    pub r: Vec<u8>,
    /// ECDSA's s, likewise; empty for Ed25519.
    pub s: Vec<u8>,
}

/// A loaded provider library. Dropping it unloads the library.
#[derive(Debug)]
pub struct Provider {
    sign: abi::SignFn,
    load_resident_keys: abi::LoadResidentKeysFn,
    options: Vec<(CString, CString)>,
    _library: Library,
}

impl Provider {
    /// Loads the library at `path` and checks its version.
    ///
    /// This runs the library's code, so `path` must be one that the user chose.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let failed = |error: libloading::Error| Error::Load {
            path: path.to_owned(),
            cause: std::error::Error::source(&error).unwrap_or(&error).to_string(),
        };
        // SAFETY: the user names this library as a provider, which gives these symbols these
        // types. The function pointers live in `Self` beside the library that backs them.
        unsafe {
            let library = Library::new(path).map_err(failed)?;
            let version = library.get::<abi::ApiVersionFn>(b"sk_api_version").map_err(failed)?();
            if version & abi::VERSION_MAJOR_MASK != abi::VERSION {
                return Err(Error::Version(version));
            }
            Ok(Self {
                sign: *library.get(b"sk_sign").map_err(failed)?,
                load_resident_keys: *library.get(b"sk_load_resident_keys").map_err(failed)?,
                options: Vec::new(),
                _library: library,
            })
        }
    }

    /// Sets the options of the calls that follow, by name and value. Each is passed as required, so a
    /// provider that does not know it fails.
    pub fn set_options(&mut self, options: &[(String, String)]) -> Result<(), Error> {
        let convert =
            |(name, value): &(String, String)| Ok((c_string("option", name)?, c_string("option", value)?));
        self.options = options.iter().map(convert).collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Gives `call` the options as C takes them, or null if there are none.
    fn with_options(&self, call: impl FnOnce(abi::Options) -> c_int) -> c_int {
        let option = |(name, value): &(CString, CString)| abi::SkOption {
            name: name.as_ptr(),
            value: value.as_ptr(),
            required: 1,
        };
        let options: Vec<_> = self.options.iter().map(option).collect();
        let pointers: Vec<_> = options.iter().map(ptr::from_ref).chain([ptr::null()]).collect();
        call(if options.is_empty() { ptr::null() } else { pointers.as_ptr() })
    }

    /// Lists the resident keys, in the provider's order.
    pub fn resident_keys(&self, pin: Option<&str>) -> Result<Vec<ResidentKey>, Error> {
        const FUNCTION: &str = "sk_load_resident_keys";
        let pin = pin.map(|pin| c_string("PIN", pin)).transpose()?;
        let (mut list, mut count) = (ptr::null_mut(), 0);
        // SAFETY: the PIN and the options are null or live for the call, and both outputs are writable.
        let code = self.with_options(|options| unsafe {
            (self.load_resident_keys)(or_null(&pin), options, &mut list, &mut count)
        });
        succeeded(FUNCTION, code)?;
        if list.is_null() {
            return if count == 0 { Ok(Vec::new()) } else { Err(Error::NoResponse(FUNCTION)) };
        }
        // SAFETY: on success `list` is a malloc'ed array of `count` keys, all now ours to free.
        unsafe {
            let keys = slice::from_raw_parts(list, count)
                .iter()
                .filter(|key| !key.is_null())
                .map(|&key| take_key(key))
                .collect();
            libc::free(list.cast());
            Ok(keys)
        }
    }

    /// Asks for one signature.
    pub fn sign(&self, request: &SignRequest<'_>) -> Result<Signature, Error> {
        const FUNCTION: &str = "sk_sign";
        let application = c_string("application", request.application)?;
        let pin = request.pin.map(|pin| c_string("PIN", pin)).transpose()?;
        let mut response = ptr::null_mut();
        // SAFETY: each pointer is live for the call and comes with its own length; the PIN and
        // options may be null.
        let code = self.with_options(|options| unsafe {
            (self.sign)(
                request.algorithm,
                request.data.as_ptr(),
                request.data.len(),
                application.as_ptr(),
                request.key_handle.as_ptr(),
                request.key_handle.len(),
                request.flags,
                or_null(&pin),
                options,
                &mut response,
            )
        });
        succeeded(FUNCTION, code)?;
        if response.is_null() {
            return Err(Error::NoResponse(FUNCTION));
        }
        // SAFETY: on success the response and its buffers are malloc'ed and ours to free.
        unsafe {
            let abi::SignResponse { flags, counter, sig_r, sig_s } = take(response);
            Ok(Signature { flags, counter, r: take_bytes(sig_r), s: take_bytes(sig_s) })
        }
    }
}

fn succeeded(function: &'static str, code: c_int) -> Result<(), Error> {
    if code == abi::OK { Ok(()) } else { Err(Error::Failed { function, code }) }
}

fn c_string(what: &'static str, text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::Nul(what))
}

fn or_null(text: &Option<CString>) -> *const c_char {
    text.as_deref().map_or(ptr::null(), CStr::as_ptr)
}

/// # Safety
/// `key` and each non-null pointer in it come from `malloc`, and nothing else owns them.
unsafe fn take_key(key: *mut abi::ResidentKey) -> ResidentKey {
    // SAFETY: the caller hands over every allocation, and each is freed once.
    unsafe {
        let key = take(key);
        let mut application = String::new();
        if !key.application.is_null() {
            application = CStr::from_ptr(key.application).to_string_lossy().into_owned();
            libc::free(key.application.cast());
        }
        for unused in [key.key.signature, key.key.attestation_cert, key.key.authdata] {
            libc::free(unused.data.cast());
        }
        ResidentKey {
            algorithm: key.alg,
            application,
            public_key: take_bytes(key.key.public_key),
            key_handle: take_bytes(key.key.key_handle),
            flags: key.flags,
            user_id: take_bytes(key.user_id),
        }
    }
}

/// # Safety
/// `pointer` is an initialised `T` from `malloc`, and nothing else owns it.
unsafe fn take<T>(pointer: *mut T) -> T {
    // SAFETY: the value is read before its memory is freed, and not again.
    unsafe {
        let value = pointer.read();
        libc::free(pointer.cast());
        value
    }
}

/// # Safety
/// `buffer` is null, or `len` bytes from `malloc` that nothing else owns.
unsafe fn take_bytes(buffer: abi::Buffer) -> Vec<u8> {
    if buffer.data.is_null() {
        return Vec::new();
    }
    // SAFETY: the bytes are copied before they are freed.
    unsafe {
        let bytes = slice::from_raw_parts(buffer.data, buffer.len).to_vec();
        libc::free(buffer.data.cast());
        bytes
    }
}
