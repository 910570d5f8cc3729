//! The server's side of TLS.

use std::ffi::c_long;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::ssl::{AlpnError, SslContext, SslMethod, SslRef, SslVerifyMode, SslVersion, select_next_proto};
use openssl::x509::{X509StoreContext, X509StoreContextRef, X509VerifyResult};

use super::evidence::Evidence;
use super::hba::Access;
use super::refusal::Refusal;
use super::{Hba, Method, Policy};
use crate::Identity;
use crate::assertion::Flaw;
use crate::net::{self, Stream};
use crate::tls::{self, Handshake, TlsError};

/// The most that a client's certificates may take. A fido2tls certificate has about 500 bytes.
const CERTIFICATE_LIMIT: c_long = 8 * 1024;

/// What a finished handshake leaves for the checks that follow the start-up packet.
pub(super) struct Presented {
    /// For `fido2tls`.
    pub evidence: Result<Evidence, Refusal>,
    /// Under TLS 1.2 the challenge is the same for every connection.
    pub has_fresh_challenge: bool,
    /// For `cert`: the common name that a CA vouches for.
    pub certified_name: Result<Vec<u8>, Refusal>,
}

pub(super) fn context(
    identity: &Identity,
    policy: &Policy,
    hba: Option<&Hba>,
) -> Result<SslContext, ErrorStack> {
    let mut context = tls::context(SslMethod::tls_server(), policy.allow_tls12)?;
    identity.install(&mut context)?;
    context.set_alpn_select_callback(|_, offer| {
        select_next_proto(tls::ALPN, offer).ok_or(AlpnError::ALERT_FATAL)
    });
    let authorities = hba.map_or(&[][..], |hba| &hba.authorities);
    for authority in authorities {
        context.cert_store_mut().add_cert(authority.clone())?;
        context.add_client_ca(authority)?;
    }
    let may_demand = |access| super::may_demand(access, policy, hba);
    if may_demand(Access::Key(Method::Fido2Tls)) || may_demand(Access::Certificate) {
        let has_authority = !authorities.is_empty();
        tls::limit_certificates(&mut context, CERTIFICATE_LIMIT);
        context.set_verify_callback(SslVerifyMode::PEER, move |trusted, store| {
            may_go_on(store, trusted || !has_authority)
        });
    }
    Ok(context.build())
}

/// Turns `client` into a TLS stream. It is `direct` if no SSLRequest came first.
pub(super) async fn accept(
    context: &SslContext,
    client: &mut Stream,
    direct: bool,
    may_ask_for_certificate: bool,
) -> Result<Presented, Refusal> {
    let mut ssl = Handshake::begin(context).map_err(TlsError::from)?;
    if !may_ask_for_certificate {
        ssl.set_verify(SslVerifyMode::NONE);
    }
    let mut stream = tls::wrap(ssl, client).map_err(TlsError::from)?;
    if let Err(error) = Pin::new(&mut stream).accept().await {
        return Err(explain(error.into(), stream.ssl()));
    }
    let ssl = stream.ssl();
    let lacks_alpn = direct && ssl.selected_alpn_protocol().is_none();
    let presented = Presented {
        evidence: evidence(ssl),
        has_fresh_challenge: ssl.version2() == Some(SslVersion::TLS1_3),
        certified_name: certified_name(ssl),
    };
    *client = net::stream(stream);
    if lacks_alpn { Err(TlsError::NoAlpn.into()) } else { Ok(presented) }
}

fn explain(error: TlsError, ssl: &SslRef) -> Refusal {
    let foreign = Handshake::of(ssl).and_then(|handshake| handshake.foreign_challenge.get());
    match error {
        _ if foreign.is_some() => Flaw::Challenge.into(),
        TlsError::Handshake(reason) if reason == "certificate verify failed" => {
            Refusal::Untrusted(ssl.verify_result().error_string())
        }
        error => error.into(),
    }
}

fn evidence(ssl: &SslRef) -> Result<Evidence, Refusal> {
    let certificate = ssl.peer_certificate().ok_or(Refusal::NoCertificate)?;
    Evidence::in_certificate(&certificate, &tls::challenge(ssl)?)
}

/// A certificate with the extension gets through the handshake whoever signed it, and can bear any
/// name. OpenSSL remembers a complaint that was overruled.
fn certified_name(ssl: &SslRef) -> Result<Vec<u8>, Refusal> {
    let certificate = ssl.peer_certificate().ok_or(Refusal::NoCertificate)?;
    if ssl.verify_result() != X509VerifyResult::OK {
        return Err(Refusal::Untrusted(ssl.verify_result().error_string()));
    }
    let name = certificate.subject_name().entries_by_nid(Nid::COMMONNAME).next();
    Ok(name.map(|entry| entry.data().as_slice().to_vec()).unwrap_or_default())
}

/// Section 5.1 of the specification. A foreign challenge ends the handshake, and so does a certificate
/// without the extension unless it is `acceptable`. Any other fault of the certificate waits for
/// the start-up packet, and gets the usual FATAL.
fn may_go_on(store: &mut X509StoreContextRef, acceptable: bool) -> bool {
    let mut examine = || {
        let ssl = store.ex_data(X509StoreContext::ssl_idx().ok()?)?;
        let leaf = store.chain()?.get(0)?;
        tls::extension_value(leaf)?;
        let evidence = tls::challenge(ssl).map(|challenge| Evidence::in_certificate(leaf, &challenge));
        let foreign = matches!(evidence, Ok(Err(Refusal::Flaw(Flaw::Challenge))));
        if foreign {
            Handshake::of(ssl)?.foreign_challenge.get_or_init(|| ());
            store.set_error(X509VerifyResult::APPLICATION_VERIFICATION);
        }
        Some(!foreign)
    };
    let verdict = examine().unwrap_or(acceptable);
    // OpenSSL's complaints about the chain may be overruled, and must not fail a later read.
    ErrorStack::get();
    verdict
}
