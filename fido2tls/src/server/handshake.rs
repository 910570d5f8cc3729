//! The server's side of TLS.

use std::ffi::c_long;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::ssl::{AlpnError, SslContext, SslMethod, SslRef, SslVerifyMode, select_next_proto};
use openssl::x509::{X509StoreContext, X509StoreContextRef, X509VerifyResult};

use super::evidence::Evidence;
use super::refusal::Refusal;
use super::{Method, Policy};
use crate::Identity;
use crate::assertion::Flaw;
use crate::net::{self, Stream};
use crate::tls::{self, Handshake, TlsError};

/// The most that a client's certificates may take. A fido2tls certificate has about 500 bytes.
const CERTIFICATE_LIMIT: c_long = 8 * 1024;

/// What a finished handshake leaves for the checks that follow the start-up packet.
pub(super) type Presented = Result<Evidence, Refusal>;

pub(super) fn context(identity: &Identity, policy: &Policy) -> Result<SslContext, ErrorStack> {
    let mut context = tls::context(SslMethod::tls_server(), policy.allow_tls12)?;
    identity.install(&mut context)?;
    context.set_alpn_select_callback(|_, offer| {
        select_next_proto(tls::ALPN, offer).ok_or(AlpnError::ALERT_FATAL)
    });
    if policy.method == Method::Fido2Tls {
        tls::limit_certificates(&mut context, CERTIFICATE_LIMIT);
        context.set_verify_callback(SslVerifyMode::PEER, |_, store| !has_foreign_challenge(store));
    }
    Ok(context.build())
}

/// Turns `client` into a TLS stream. It is `direct` if no SSLRequest came first.
pub(super) async fn accept(
    context: &SslContext,
    client: &mut Stream,
    direct: bool,
) -> Result<Presented, Refusal> {
    let mut stream =
        Handshake::begin(context).and_then(|ssl| tls::wrap(ssl, client)).map_err(TlsError::from)?;
    if let Err(error) = Pin::new(&mut stream).accept().await {
        let foreign = Handshake::of(stream.ssl()).and_then(|handshake| handshake.foreign_challenge.get());
        return Err(if foreign.is_some() { Flaw::Challenge.into() } else { TlsError::from(error).into() });
    }
    let lacks_alpn = direct && stream.ssl().selected_alpn_protocol().is_none();
    let presented = presented(stream.ssl());
    *client = net::stream(stream);
    if lacks_alpn { Err(TlsError::NoAlpn.into()) } else { Ok(presented) }
}

fn presented(ssl: &SslRef) -> Presented {
    let certificate = ssl.peer_certificate().ok_or(Refusal::NoCertificate)?;
    Evidence::in_certificate(&certificate, &tls::challenge(ssl)?)
}

/// A foreign challenge is the one thing that ends a handshake. Any other fault of the certificate
/// waits for the start-up packet, and gets the usual FATAL.
fn has_foreign_challenge(store: &mut X509StoreContextRef) -> bool {
    let mut examine = || {
        let ssl = store.ex_data(X509StoreContext::ssl_idx().ok()?)?;
        let evidence = Evidence::in_certificate(store.chain()?.get(0)?, &tls::challenge(ssl).ok()?);
        matches!(evidence, Err(Refusal::Flaw(Flaw::Challenge))).then_some(())?;
        Handshake::of(ssl)?.foreign_challenge.get_or_init(|| ());
        store.set_error(X509VerifyResult::APPLICATION_VERIFICATION);
        Some(())
    };
    let foreign = examine().is_some();
    // OpenSSL's complaints about the chain are overruled, and must not fail a later read.
    ErrorStack::get();
    foreign
}
