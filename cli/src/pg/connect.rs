//! `pg connect`: the client end.

use std::env::{self, VarError};
use std::ffi::OsString;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context as _, Result, bail, ensure};
use clap::Args;
use fido2tls::Address;
use fido2tls::client::{self, Signing, Target};
use sk_soft_token::{Token, environment};

use super::options::LimitOptions;
use super::scratch::Scratch;
use super::{keys, lies, lock};
use crate::process::{self, Exit, Signals};

/// The variables about the real server or the key, which would lead the command astray.
const SPENT: [&str; 12] = [
    "PGHOSTADDR",
    "PGREQUIREPEER",
    "PGREQUIRESSL",
    "PGSSLCERT",
    "PGSSLCERTMODE",
    "PGSSLCRL",
    "PGSSLKEY",
    "PGSSLNEGOTIATION",
    "PGSSLROOTCERT",
    "PGFIDO2PIN",
    "PGFIDO2TLS",
    "PGSSHSKKEY",
];

/// Let unmodified PostgreSQL clients log in with a security key
///
/// PGHOST, PGPORT, PGSSLMODE and PGSSLROOTCERT describe the server. PGFIDO2PROVIDER names the
/// provider (by default sk-soft's own), PGFIDO2PIN its PIN, and PGSSHSKKEY the key to use.
#[derive(Args)]
#[command(after_help = "Examples:
  PGHOST=db PGPORT=6543 sk-soft pg connect -- psql -U app -c 'select current_user'
  sk-soft pg sandbox -- sk-soft pg connect -- pg_dump
  PGHOST=db PGPORT=6543 sk-soft pg connect --listen 127.0.0.1:0")]
pub struct Connect {
    /// HOST:PORT, a port on loopback, or a folder for a socket; port 0 takes a free one [default: a
    /// private socket]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// Allow --listen beyond loopback, where anyone who reaches the port can use the key
    #[arg(long)]
    allow_remote: bool,
    /// Take TLS 1.2 too, where a fido2tls login can be replayed
    #[arg(long)]
    allow_tls12: bool,
    /// Ask the key for user verification, which a fido2tls server cannot do itself
    #[arg(long)]
    require_uv: bool,
    #[command(flatten)]
    limits: LimitOptions,
    /// The client to run [default: print the address, and serve until stopped]
    #[arg(trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Connect {
    pub fn run(self, token: &Token) -> Result<Exit> {
        lead_provider_to(token);
        if let Some(address) = self.listen.as_ref().filter(|_| !self.allow_remote) {
            ensure!(
                address.is_local()?,
                "listening on {address} offers the key to the network; if that is meant, add --allow-remote"
            );
        }
        let target = Target::from_environment()?.allow_tls12(self.allow_tls12);
        let mut signing = self.signing(token)?;
        lies::prompt(&mut signing, token, self.listen.is_none())?;

        let signals = Signals::catch()?;
        let (listen, _folder) = match self.listen {
            Some(address) => (address, None),
            None => Scratch::new(false)
                .map(|folder| (Address::new(folder.host(), Address::DEFAULT_PORT), Some(folder)))?,
        };
        let service = client::start(&listen, target, signing, self.limits.limits(), super::log("connect"))?;
        if self.command.is_empty() {
            return super::stay(&service, &signals);
        }
        signals.run(&mut command(&self.command, service.address())?)
    }

    fn signing(&self, token: &Token) -> Result<Signing> {
        let named = env::var_os("PGFIDO2PROVIDER").filter(|path| !path.is_empty());
        let mut signing =
            Signing::new(named.map_or_else(sk_soft_cli::provider_path, |path| Ok(path.into()))?);
        signing.pin = variable("PGFIDO2PIN")?;
        signing.key =
            variable("PGSSHSKKEY")?.map(|given| keys::read(&given)).transpose().context("PGSSHSKKEY")?;
        signing.verify_user = self.require_uv;
        let token = token.clone();
        signing.open_lock = Arc::new(move || lock::open(&token));
        Ok(signing)
    }
}

/// A provider takes no arguments, so `--home` can reach it only through the environment.
#[allow(unsafe_code)]
fn lead_provider_to(token: &Token) {
    // SAFETY: this is the command's first step, before any other thread exists.
    unsafe { env::set_var(environment::HOME, token.home()) }
}

/// An empty variable counts as unset. The value, which may be a PIN, is in no error.
fn variable(name: &str) -> Result<Option<String>> {
    match env::var(name) {
        Err(VarError::NotUnicode(_)) => bail!("{name} is not UTF-8"),
        value => Ok(value.ok().filter(|value| !value.is_empty())),
    }
}

fn command(words: &[OsString], address: &Address) -> Result<Command> {
    let mut command = process::command(words)?;
    for name in SPENT {
        command.env_remove(name);
    }
    command.env("PGHOST", address.host()).env("PGPORT", address.port().to_string());
    command.env("PGSSLMODE", "disable").env("PGGSSENCMODE", "disable");
    Ok(command)
}
