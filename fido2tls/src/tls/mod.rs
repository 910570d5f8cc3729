//! What both ends need from TLS: a context that never resumes, and the challenge of a handshake.

mod draft;
mod ffi;
mod identity;

use std::{io, mem};

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::sha::sha256;
use openssl::ssl::{
    self, Ssl, SslContextBuilder, SslMethod, SslMode, SslOptions, SslRef, SslSessionCacheMode, SslVersion,
};
use openssl::x509::X509Ref;
use tokio_openssl::SslStream;

pub use draft::CertificateDraft;
pub(crate) use ffi::{
    Handshake, dns_name, extension_value, limit_certificates, name_mismatch, pause_for_certificate,
};
pub use identity::Identity;

use crate::assertion::Challenge;
use crate::net::{self, Stream};

/// The ALPN list that holds only `postgresql`.
pub(crate) const ALPN: &[u8] = b"\x0apostgresql";
/// For the key exchange. PostgreSQL also names its own, and takes P-256 by default in every version.
/// The last two cost milliseconds for each login, so they are only for peers that insist.
const GROUPS: &str = "P-256:X25519:P-384:P-521";

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("the TLS handshake failed: {0}")]
    Handshake(String),
    #[error("the peer does not speak TLS 1.3; TLS 1.2 can be replayed, so it needs --allow-tls12")]
    OldVersion,
    #[error("a direct TLS connection must negotiate the ALPN protocol \"postgresql\"")]
    NoAlpn,
    #[error("the handshake gives no challenge: {0}")]
    NoChallenge(&'static str),
    #[error("OpenSSL failed: {0}")]
    Library(#[from] ErrorStack),
}

impl From<ssl::Error> for TlsError {
    fn from(error: ssl::Error) -> Self {
        match explain(&error) {
            reason if matches!(&*reason, "unsupported protocol" | "tlsv1 alert protocol version") => {
                Self::OldVersion
            }
            reason => Self::Handshake(reason),
        }
    }
}

/// The settings that the two ends share.
pub(crate) fn context(method: SslMethod, allow_tls12: bool) -> Result<SslContextBuilder, ErrorStack> {
    let mut context = SslContextBuilder::new(method)?;
    context.set_min_proto_version(Some(if allow_tls12 { SslVersion::TLS1_2 } else { SslVersion::TLS1_3 }))?;
    // A resumed session has no CertificateVerify, and so no challenge.
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    context.set_num_tickets(0)?;
    context.set_options(SslOptions::NO_TICKET | SslOptions::NO_RENEGOTIATION | SslOptions::NO_COMPRESSION);
    context.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE);
    context.set_groups_list(GROUPS)?;
    ffi::capture_certificate_verify(&mut context);
    Ok(context)
}

/// Puts TLS over `stream`. A closed stream stays in its place, so that nothing can be sent in the
/// clear if the handshake fails.
pub(crate) fn wrap(ssl: Ssl, stream: &mut Stream) -> Result<SslStream<Stream>, ErrorStack> {
    SslStream::new(ssl, mem::replace(stream, net::stream(tokio::io::empty())))
}

/// The challenge of this connection, once the server has proved its identity.
pub(crate) fn challenge(ssl: &SslRef) -> Result<Challenge, TlsError> {
    if ssl.version2() == Some(SslVersion::TLS1_3) {
        let digest = Handshake::of(ssl).and_then(|handshake| handshake.certificate_verify.get());
        return digest.copied().ok_or(TlsError::NoChallenge("the server sent no CertificateVerify"));
    }
    let certificate =
        if ssl.is_server() { ssl.certificate().map(X509Ref::to_owned) } else { ssl.peer_certificate() };
    let certificate = certificate.ok_or(TlsError::NoChallenge("the server has no certificate"))?;
    // RFC 5929, section 4.1: `tls-server-end-point`.
    let digest = match ffi::signature_digest(&certificate) {
        Nid::MD5 | Nid::SHA1 => Some(MessageDigest::sha256()),
        other => MessageDigest::from_nid(other),
    };
    let digest = digest.ok_or(TlsError::NoChallenge("the server certificate's signature names no hash"))?;
    Ok(sha256(&certificate.digest(digest)?))
}

/// OpenSSL's reason, without its codes and source lines.
pub(crate) fn explain_stack(errors: &ErrorStack) -> String {
    errors.errors().iter().find_map(|error| error.reason()).map_or_else(|| errors.to_string(), str::to_owned)
}

/// The same for an error of a stream that may be TLS.
pub(crate) fn explain_io(error: &io::Error) -> String {
    error.get_ref().and_then(|inner| inner.downcast_ref()).map_or_else(|| error.to_string(), explain)
}

fn explain(error: &ssl::Error) -> String {
    error.ssl_error().map_or_else(|| error.to_string(), explain_stack)
}
