//! `pg serve`: the server end.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::Args;
use fido2tls::{Address, Identity, server};
use sk_soft_token::{Token, text};

use super::options::{FILE_LIMIT, LimitOptions, PolicyOptions, UpstreamOption};
use crate::output;
use crate::process::{Exit, Signals};

/// The names in a certificate that is made on the spot.
pub const LOOPBACK_NAMES: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// Check FIDO2 logins in front of a stock PostgreSQL, and print the address once ready
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft pg serve --upstream 'postgresql://postgres@/postgres?host=/run/postgresql' --listen 127.0.0.1:6543
  sk-soft pg serve --upstream postgresql://postgres@db/postgres --cert server.crt --key server.key --require-uv
  sk-soft pg serve --hba rules.conf --ca clients.crt
  sk-soft pg serve --method fido2 --listen 0 --write-cert root.crt")]
pub struct Serve {
    #[command(flatten)]
    upstream: UpstreamOption,
    /// HOST:PORT, or a port on loopback; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:6543")]
    listen: Address,
    /// The server's PEM certificate, RSA or EC, and then its chain [default: a new self-signed one]
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its unencrypted PEM private key [default: in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Save the self-signed certificate here, for the clients' PGSSLROOTCERT
    #[arg(long, value_name = "FILE", conflicts_with = "cert")]
    write_cert: Option<PathBuf>,
    #[command(flatten)]
    policy: PolicyOptions,
    #[command(flatten)]
    limits: LimitOptions,
}

impl Serve {
    /// The `token` is only for its faults.
    pub fn run(self, token: Option<Token>) -> Result<Exit> {
        let upstream = self.upstream.parse()?;
        let identity = self.identity()?;
        let (policy, hba) = (self.policy.policy(), self.policy.hba()?);
        let (limits, log) = (self.limits.limits(), super::log("serve"));
        let _janitor = super::janitor(&self.listen)?;
        let liar = token.as_ref().map(super::server_lies::liar).transpose()?;
        let service =
            server::start_lying(&self.listen, &upstream, &identity, (policy, hba), liar, limits, log)?;
        let signals = Signals::catch()?;
        // Only now, so that a second start by mistake does not replace the running server's file.
        if let Some(path) = &self.write_cert {
            write_certificate(&identity, path)?;
        }
        output::message(format_args!(
            "pg serve: warning: the upstream {} must not be reachable around this server: \
             whoever connects to it directly needs no key",
            upstream.address()
        ));
        super::stay(&service, &signals)
    }

    fn identity(&self) -> Result<Identity> {
        let Some(certificate) = &self.cert else {
            let mut names = LOOPBACK_NAMES.to_vec();
            let host = self.listen.host();
            names.extend((!names.contains(&host) && !host.starts_with('/')).then_some(host));
            return Ok(Identity::self_signed(&names)?);
        };
        let key = self.key.as_ref().unwrap_or(certificate);
        let read = |path| text::read_file(path, FILE_LIMIT);
        Identity::from_pem(read(certificate)?.as_bytes(), read(key)?.as_bytes())
            .with_context(|| format!("cannot use the certificate {certificate:?} with the key {key:?}"))
    }
}

pub fn write_certificate(identity: &Identity, path: &Path) -> Result<()> {
    fs::write(path, identity.certificate_pem()?).with_context(|| format!("cannot write {path:?}"))
}
