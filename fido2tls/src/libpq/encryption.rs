//! What the settings ask of TLS.

use std::fs::{self, File};
use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::{MetadataExt as _, OpenOptionsExt as _};
use std::path::Path;

use openssl::error::ErrorStack;
use openssl::ssl::{Ssl, SslContext, SslContextBuilder, SslMethod, SslVersion};

use super::{Host, Settings, name, trust};
use crate::tls::{self, Handshake};
use crate::{Error, Identity};

/// How much TLS is demanded, from least to most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, SslMode); 6] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];
/// Each with its minor number.
const VERSIONS: [(&str, u8); 4] = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CertificateMode {
    Disable,
    Allow,
    Require,
}

#[derive(Clone)]
pub(super) struct Encryption {
    pub mode: SslMode,
    pub direct: bool,
    pub certificate_mode: CertificateMode,
    /// The ordinary client certificate.
    pub identity: Option<Identity>,
    /// Whether a server's certificate must be vouched for.
    pub verifies: bool,
    /// Whether TLS 1.2 is refused though libpq would take it.
    pub shuns_tls12: bool,
    sends_name: bool,
    context: SslContext,
}

impl Encryption {
    /// No file is read unless a host is `on_tcp`, for a socket has no TLS.
    pub fn new(settings: &Settings, on_tcp: bool, signs: bool, allow_tls12: bool) -> Result<Self, Error> {
        if settings.requires("gssencmode")? {
            return Err(settings.refuse("gssencmode", "GSSAPI encryption is not supported"));
        }
        let mode = mode(settings)?;
        let direct =
            settings.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true);
        if direct && mode < SslMode::Require {
            return Err(
                settings.refuse("sslnegotiation", "that needs PGSSLMODE require, verify-ca or verify-full")
            );
        }
        let modes = [
            ("disable", CertificateMode::Disable),
            ("allow", CertificateMode::Allow),
            ("require", CertificateMode::Require),
        ];
        let certificate_mode = settings.choice("sslcertmode", &modes)?.unwrap_or(CertificateMode::Allow);
        let in_use = on_tcp && mode != SslMode::Disable;
        let (mut context, shuns_tls12) = context(settings, allow_tls12 || !in_use)?;
        let presents = in_use && !signs && certificate_mode != CertificateMode::Disable;
        Ok(Self {
            mode,
            direct,
            certificate_mode,
            identity: if presents { identity(settings)? } else { None },
            verifies: in_use && trust::set_roots(&mut context, settings, mode >= SslMode::VerifyCa)?,
            shuns_tls12,
            sends_name: settings.get("sslsni").is_none_or(|value| value.starts_with('1')),
            context: context.build(),
        })
    }

    /// Whether each attempt at `host` has TLS, in their order.
    pub fn attempts(&self, host: &Host) -> &'static [bool] {
        match self.mode {
            _ if host.is_socket() => &[false],
            SslMode::Disable => &[false],
            SslMode::Allow => &[false, true],
            SslMode::Prefer => &[true, false],
            _ => &[true],
        }
    }

    pub fn begin(&self, host: &Host) -> Result<Ssl, ErrorStack> {
        let mut ssl = Handshake::begin(&self.context)?;
        if self.sends_name && host.name.parse::<std::net::IpAddr>().is_err() {
            ssl.set_hostname(&host.name)?;
        }
        if self.mode == SslMode::VerifyFull {
            name::demand(&mut ssl, &host.name);
        }
        Ok(ssl)
    }
}

fn mode(settings: &Settings) -> Result<SslMode, Error> {
    match (settings.choice("sslmode", &MODES)?, settings.get("sslrootcert") == Some("system")) {
        (None | Some(SslMode::VerifyFull), true) => Ok(SslMode::VerifyFull),
        (Some(_), true) => Err(settings.refuse("sslrootcert", "that needs PGSSLMODE=verify-full")),
        (mode, false) => Ok(mode.unwrap_or(SslMode::Prefer)),
    }
}

/// Also tells whether it is only for want of `allow_tls12` that TLS 1.2 is refused.
fn context(settings: &Settings, allow_tls12: bool) -> Result<(SslContextBuilder, bool), Error> {
    let version = |keyword| settings.get(keyword).map_or(Ok(None), |_| settings.choice(keyword, &VERSIONS));
    let takes_tls12 = version("ssl_min_protocol_version")? < Some(3);
    let most = version("ssl_max_protocol_version")?.unwrap_or(3);
    let objection = match most {
        ..2 => Some("nothing older than TLSv1.2 is supported"),
        2 if !takes_tls12 => Some("that is below the least version asked for"),
        2 if !allow_tls12 => Some("TLS 1.2 can be replayed, so it needs --allow-tls12"),
        _ => None,
    };
    objection.map_or(Ok(()), |why| Err(settings.refuse("ssl_max_protocol_version", why)))?;

    let mut context =
        tls::context(SslMethod::tls_client(), takes_tls12 && allow_tls12).map_err(Error::openssl)?;
    context.set_max_proto_version((most == 2).then_some(SslVersion::TLS1_2)).map_err(Error::openssl)?;
    context.set_alpn_protos(tls::ALPN).map_err(Error::openssl)?;
    tls::pause_for_certificate(&mut context);
    if let Some(path) = settings.get("sslkeylogfile") {
        let file = File::options().append(true).create(true).mode(0o600).open(path);
        let file =
            file.map_err(|cause| settings.refuse("sslkeylogfile", &format!("cannot be opened: {cause}")))?;
        // As in libpq, a line that cannot be written costs no connection.
        context.set_keylog_callback(move |_, line| drop((&file).write_all(format!("{line}\n").as_bytes())));
    }
    Ok((context, takes_tls12 && !allow_tls12))
}

/// As in libpq, a certificate that does not exist is simply not sent.
fn identity(settings: &Settings) -> Result<Option<Identity>, Error> {
    let Some(path) = settings.file("sslcert", ".postgresql/postgresql.crt") else { return Ok(None) };
    let unusable = |why: String| Error::Setting(format!("cannot use the client certificate {path:?}: {why}"));
    let certificates = match fs::read(&path) {
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        read => read.map_err(|cause| unusable(cause.to_string()))?,
    };
    let key_path = settings.file("sslkey", ".postgresql/postgresql.key").unwrap_or_default();
    let key = read_key(&key_path).map_err(|why| unusable(format!("its key {key_path:?}: {why}")))?;
    let passphrase = settings.get("sslpassword").unwrap_or_default();
    Identity::unlock(&certificates, &key, passphrase).map(Some).map_err(|error| unusable(error.to_string()))
}

fn read_key(path: &Path) -> Result<Vec<u8>, String> {
    match fs::metadata(path) {
        Err(_) if path.to_string_lossy().contains(':') => Err("OpenSSL engines are not supported".into()),
        Ok(file) if !file.is_file() => Err("it is not a regular file".into()),
        // Root may share a key with a group.
        Ok(file) if file.mode() & (if file.uid() == 0 { 0o037 } else { 0o077 }) != 0 => {
            Err("it has group or world access".into())
        }
        _ => fs::read(path).map_err(|cause| cause.to_string()),
    }
}
