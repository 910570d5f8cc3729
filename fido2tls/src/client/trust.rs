//! Makes OpenSSL verify a server as libpq would.

use std::net::IpAddr;
use std::path::Path;

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::ssl::{SslContextBuilder, SslFiletype, SslRef, SslVerifyMode};
use openssl::x509::X509Ref;
use openssl::x509::store::{X509Lookup, X509StoreBuilderRef};
use openssl::x509::verify::{X509CheckFlags, X509VerifyFlags};

use super::target::{Roots, SslMode, Target};
use crate::{Error, tls};

/// Sets who may vouch for the server. A failure then ends the handshake before anything is signed.
pub(super) fn set_roots(context: &mut SslContextBuilder, target: &Target) -> Result<(), Error> {
    let unreadable = |path: &Path, errors| {
        Error::Setting(format!("cannot read {path:?} as PEM: {}", tls::explain_stack(&errors)))
    };
    match &target.roots {
        Roots::Anyone => return Ok(()),
        Roots::System => context.set_default_verify_paths().map_err(Error::openssl)?,
        Roots::File(path) => context.set_ca_file(path).map_err(|errors| unreadable(path, errors))?,
    }
    if let Some(path) = &target.revocations {
        load_revocations(context.cert_store_mut(), path).map_err(|errors| unreadable(path, errors))?;
    }
    context.set_verify(SslVerifyMode::PEER);
    Ok(())
}

fn load_revocations(store: &mut X509StoreBuilderRef, path: &Path) -> Result<(), ErrorStack> {
    store.add_lookup(X509Lookup::file())?.load_crl_file(path, SslFiletype::PEM)?;
    store.set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)
}

/// Tells the server which name is wanted and, under `verify-full`, holds its certificate to it.
pub(super) fn set_name(ssl: &mut SslRef, target: &Target) -> Result<(), ErrorStack> {
    let verify = target.mode == SslMode::VerifyFull;
    match target.host.parse::<IpAddr>() {
        Ok(ip) if verify => {
            ssl.param_mut().set_ip(ip)?;
            let host = target.host.clone();
            ssl.set_verify_callback(SslVerifyMode::PEER, move |passed, store| {
                let mismatch = store.error().as_raw() == openssl_sys::X509_V_ERR_IP_ADDRESS_MISMATCH;
                passed || (mismatch && store.current_cert().is_some_and(|leaf| spells_out(leaf, &host)))
            });
        }
        Ok(_) => {}
        Err(_) => {
            ssl.set_hostname(&target.host)?;
            if verify {
                ssl.param_mut().set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
                ssl.param_mut().set_host(&target.host)?;
            }
        }
    }
    Ok(())
}

/// libpq also takes an IP address that is written as a DNS name or, in a certificate with no IP
/// entries, as the common name.
fn spells_out(certificate: &X509Ref, ip: &str) -> bool {
    let alternatives = certificate.subject_alt_names();
    let mut names = alternatives.iter().flatten();
    let common_name = certificate.subject_name().entries_by_nid(Nid::COMMONNAME).next();
    names.any(|name| name.dnsname() == Some(ip))
        || (alternatives.iter().flatten().all(|name| name.ipaddress().is_none())
            && common_name.is_some_and(|entry| entry.data().as_slice() == ip.as_bytes()))
}
