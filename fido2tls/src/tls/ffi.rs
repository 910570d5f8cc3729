//! The few OpenSSL calls that the `openssl` crate does not wrap. Nothing in a callback can panic.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_long, c_void};
use std::sync::OnceLock;
use std::{ptr, slice};

use foreign_types::{ForeignType, ForeignTypeRef};
use openssl::asn1::{Asn1Object, Asn1OctetStringRef, Asn1StringRef};
use openssl::error::ErrorStack;
use openssl::ex_data::Index;
use openssl::nid::Nid;
use openssl::sha::sha256;
use openssl::ssl::{Ssl, SslContextBuilder, SslContextRef, SslRef};
use openssl::x509::{GeneralNameRef, X509Ref, X509VerifyResult};
use openssl_sys::{SSL, SSL_CTX, X509};

use super::Identity;
use crate::assertion::Challenge;
use crate::extension;

const CONTENT_HANDSHAKE: c_int = 22;
const CERTIFICATE_VERIFY: u8 = 15;
const SSL_CTRL_SET_MAX_CERT_LIST: c_int = 51;

type MessageCallback = unsafe extern "C" fn(c_int, c_int, c_int, *const c_void, usize, *mut SSL, *mut c_void);
type CertificateCallback = unsafe extern "C" fn(*mut SSL, *mut c_void) -> c_int;

unsafe extern "C" {
    fn SSL_CTX_set_msg_callback(context: *mut SSL_CTX, callback: MessageCallback);
    fn SSL_CTX_set_cert_cb(context: *mut SSL_CTX, callback: CertificateCallback, argument: *mut c_void);
    fn X509_get_signature_info(
        certificate: *mut X509,
        digest: *mut c_int,
        algorithm: *mut c_int,
        security_bits: *mut c_int,
        flags: *mut u32,
    ) -> c_int;
}

static SLOT: OnceLock<Index<Ssl, Handshake>> = OnceLock::new();

/// What the callbacks of one connection share with the code that drives it.
#[derive(Default)]
pub(crate) struct Handshake {
    /// The SHA-256 of the server's CertificateVerify message.
    pub certificate_verify: OnceLock<Challenge>,
    /// On a server: set when the client's certificate was made for another challenge.
    pub foreign_challenge: OnceLock<()>,
    /// On a client: the answer to the server's request for a certificate.
    pub answer: OnceLock<Option<Identity>>,
}

impl Handshake {
    /// A new connection that carries a `Handshake`.
    pub fn begin(context: &SslContextRef) -> Result<Ssl, ErrorStack> {
        let slot = match SLOT.get() {
            Some(&slot) => slot,
            None => Ssl::new_ex_index().map(|slot| *SLOT.get_or_init(|| slot))?,
        };
        let mut ssl = Ssl::new(context)?;
        ssl.set_ex_data(slot, Self::default());
        Ok(ssl)
    }

    pub fn of(ssl: &SslRef) -> Option<&Self> {
        ssl.ex_data(*SLOT.get()?)
    }
}

/// Has each connection fill in [`Handshake::certificate_verify`].
pub(super) fn capture_certificate_verify(context: &mut SslContextBuilder) {
    // SAFETY: the context is live, and the callback has the type that OpenSSL declares.
    unsafe { SSL_CTX_set_msg_callback(context.as_ptr(), on_message) }
}

unsafe extern "C" fn on_message(
    sent: c_int,
    _version: c_int,
    content_type: c_int,
    bytes: *const c_void,
    length: usize,
    ssl: *mut SSL,
    _argument: *mut c_void,
) {
    if content_type != CONTENT_HANDSHAKE || length == 0 {
        return;
    }
    // SAFETY: OpenSSL lends its connection and `length` readable bytes for this call.
    let (ssl, message) =
        unsafe { (SslRef::from_ptr(ssl), slice::from_raw_parts(bytes.cast::<u8>(), length)) };
    let from_server = ssl.is_server() == (sent != 0);
    if let (true, [CERTIFICATE_VERIFY, ..], Some(handshake)) = (from_server, message, Handshake::of(ssl)) {
        handshake.certificate_verify.get_or_init(|| sha256(message));
    }
}

/// Has a client's handshake stop with `SSL_ERROR_WANT_X509_LOOKUP` when a certificate is asked for,
/// until [`Handshake::answer`] is set. The key can then take its time outside OpenSSL.
pub(crate) fn pause_for_certificate(context: &mut SslContextBuilder) {
    // SAFETY: the context is live, and the callback has OpenSSL's type and ignores its argument.
    unsafe { SSL_CTX_set_cert_cb(context.as_ptr(), on_certificate_request, ptr::null_mut()) }
}

unsafe extern "C" fn on_certificate_request(ssl: *mut SSL, _argument: *mut c_void) -> c_int {
    const PAUSE: c_int = -1;
    const GO_ON: c_int = 1;
    // SAFETY: OpenSSL lends its connection to this callback in order that it be changed.
    let ssl = unsafe { SslRef::from_ptr_mut(ssl) };
    match Handshake::of(ssl).and_then(|handshake| handshake.answer.get()).cloned() {
        None => PAUSE,
        Some(None) => GO_ON,
        Some(Some(identity)) => identity.present(ssl).is_ok().into(),
    }
}

/// Ends a handshake whose peer announces more than `bytes` of certificates.
pub(crate) fn limit_certificates(context: &mut SslContextBuilder, bytes: c_long) {
    // SAFETY: the context is live, and this command takes no pointer.
    unsafe {
        openssl_sys::SSL_CTX_ctrl(context.as_ptr(), SSL_CTRL_SET_MAX_CERT_LIST, bytes, ptr::null_mut())
    };
}

/// The value of the fido2tls extension, if the certificate has one.
pub(crate) fn extension_value(certificate: &X509Ref) -> Option<Vec<u8>> {
    let oid = Asn1Object::from_str(extension::OID).ok()?;
    // SAFETY: both objects are live. An index that OpenSSL found leads to an extension, whose value
    // is never null and is copied while the certificate that owns it is borrowed.
    unsafe {
        let index = openssl_sys::X509_get_ext_by_OBJ(certificate.as_ptr(), oid.as_ptr(), -1);
        (index >= 0).then(|| {
            let extension = openssl_sys::X509_get_ext(certificate.as_ptr(), index);
            Asn1OctetStringRef::from_ptr(openssl_sys::X509_EXTENSION_get_data(extension)).as_slice().to_vec()
        })
    }
}

/// The bytes of a DNS name. [`GeneralNameRef::dnsname`] takes one that is not UTF-8 for another kind.
pub(crate) fn dns_name(name: &GeneralNameRef) -> Option<&[u8]> {
    // SAFETY: the name is live, and one of this type holds a string, which it owns.
    unsafe {
        let name = &*name.as_ptr();
        (name.type_ == openssl_sys::GEN_DNS).then(|| Asn1StringRef::from_ptr(name.d.cast()).as_slice())
    }
}

/// OpenSSL's verdict on a certificate that is for another host.
pub(crate) fn name_mismatch(is_address: bool) -> X509VerifyResult {
    use openssl_sys::{X509_V_ERR_HOSTNAME_MISMATCH, X509_V_ERR_IP_ADDRESS_MISMATCH};
    let code = if is_address { X509_V_ERR_IP_ADDRESS_MISMATCH } else { X509_V_ERR_HOSTNAME_MISMATCH };
    // SAFETY: OpenSSL knows both codes.
    unsafe { X509VerifyResult::from_raw(code) }
}

/// The hash that the certificate was signed with, RSA-PSS included; `Nid::UNDEF` if there is none.
pub(super) fn signature_digest(certificate: &X509Ref) -> Nid {
    let mut digest = Nid::UNDEF.as_raw();
    let unwanted = ptr::null_mut();
    // SAFETY: the certificate is live, `digest` is writable, and the other outputs may be null.
    unsafe {
        X509_get_signature_info(certificate.as_ptr(), &mut digest, unwanted, unwanted, ptr::null_mut())
    };
    Nid::from_raw(digest)
}
