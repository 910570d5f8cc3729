//! Makes OpenSSL verify a server as libpq would.

use std::path::Path;

use openssl::error::ErrorStack;
use openssl::ssl::{SslContextBuilder, SslFiletype, SslVerifyMode};
use openssl::x509::store::{X509Lookup, X509StoreBuilderRef};
use openssl::x509::verify::X509VerifyFlags;

use super::Settings;
use crate::{Error, tls};

/// Sets who may vouch for the server, and tells whether anyone must. A failure then ends the handshake
/// before anything is signed. As in libpq, a root file that exists is used even if none `is_required`.
pub(super) fn set_roots(
    context: &mut SslContextBuilder,
    settings: &Settings,
    is_required: bool,
) -> Result<bool, Error> {
    match settings.file("sslrootcert", ".postgresql/root.crt").unwrap_or_default() {
        path if path == Path::new("system") => set_system_roots(context)?,
        path if path.exists() => context.set_ca_file(&path).map_err(|errors| unreadable(&path, &errors))?,
        _ if !is_required => return Ok(false),
        path => {
            return Err(Error::Setting(format!(
                "{} needs a root certificate, but {path:?} does not exist; see PGSSLROOTCERT",
                settings.label("sslmode")
            )));
        }
    }
    load_revocations(context.cert_store_mut(), settings)?;
    context.set_verify(SslVerifyMode::PEER);
    Ok(true)
}

fn set_system_roots(context: &mut SslContextBuilder) -> Result<(), Error> {
    // An OpenSSL that is linked in does not know where this system keeps them.
    #[cfg(feature = "vendored-openssl")]
    if ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().all(|name| std::env::var_os(name).is_none())
        && let Some(path) = openssl_probe::probe().cert_file
    {
        return context.set_ca_file(&path).map_err(|errors| unreadable(&path, &errors));
    }
    context.set_default_verify_paths().map_err(Error::openssl)
}

fn load_revocations(store: &mut X509StoreBuilderRef, settings: &Settings) -> Result<(), Error> {
    let folder = settings.get("sslcrldir");
    let file = settings.file("sslcrl", ".postgresql/root.crl");
    let file = file.filter(|path| path.exists() && (folder.is_none() || settings.get("sslcrl").is_some()));
    if let Some(path) = &file {
        let lookup = store.add_lookup(X509Lookup::file()).map_err(Error::openssl)?;
        lookup.load_crl_file(path, SslFiletype::PEM).map_err(|errors| unreadable(path, &errors))?;
    }
    if let Some(folder) = folder {
        let lookup = store.add_lookup(X509Lookup::hash_dir()).map_err(Error::openssl)?;
        lookup.add_dir(folder, SslFiletype::PEM).map_err(Error::openssl)?;
    }
    if file.is_some() || folder.is_some() {
        store
            .set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)
            .map_err(Error::openssl)?;
    }
    Ok(())
}

fn unreadable(path: &Path, errors: &ErrorStack) -> Error {
    Error::Setting(format!("cannot read {path:?} as PEM: {}", tls::explain_stack(errors)))
}
