//! `pg sandbox`: a throw-away PostgreSQL behind the server end.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use fido2tls::server::{self, Method, Policy};
use fido2tls::{Address, Identity, KeyTable, PublicKey, Upstream};
use sk_soft_token::{Protection, Token};

use super::cluster::{Cluster, TESTER};
use super::installation::Installation;
use super::options::{LimitOptions, PolicyOptions, UPSTREAM};
use super::scratch::Scratch;
use super::{keys, serve};
use crate::process::{self, Exit, Signals};
use crate::{environment, output};

/// The variables that would lead the command to another server, or keep it from this one.
const FOREIGN: [&str; 8] = [
    "PGCHANNELBINDING",
    "PGFIDO2TLS",
    "PGGSSENCMODE",
    "PGHOSTADDR",
    "PGSERVICE",
    "PGSSLCERT",
    "PGSSLCRL",
    "PGSSLKEY",
];

/// Run a command with a throw-away PostgreSQL that only the token can log in to
///
/// The token's first ssh: key, made if absent, is registered to the role tester. The command gets
/// the variables of `run`, libpq's variables for the server, and the superuser's URL in
/// SK_SOFT_UPSTREAM. The reason for each refusal goes to stderr.
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft pg sandbox -- sk-soft pg connect -- psql -c 'select current_user'
  sk-soft pg sandbox --method fido2 -- /opt/patched/bin/psql -c 'select current_user'
  sk-soft pg sandbox -- sk-soft check -- sk-soft pg connect -- psql -c 'select 1'")]
pub struct Sandbox {
    #[command(flatten)]
    policy: PolicyOptions,
    /// Have PostgreSQL ask tester for this SCRAM password too
    #[arg(long, value_name = "P", value_parser = NonEmptyStringValueParser::new())]
    password: Option<String>,
    /// The folder with PostgreSQL's initdb and postgres [default: found by pg_config, PATH or Debian's layout]
    #[arg(long, value_name = "DIR", env = "SK_SOFT_PG_BIN")]
    pg_bin: Option<OsString>,
    #[command(flatten)]
    limits: LimitOptions,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Sandbox {
    pub fn run(self, token: &Token) -> Result<Exit> {
        let policy = self.policy.policy();
        let programs = self.pg_bin.filter(|folder| !folder.is_empty()).map(PathBuf::from);
        let installation = Installation::find(programs.as_deref())?;
        let key = login_key(token, &policy)?;
        let mut command = process::command(&self.command)?;
        command.envs(environment::variables(token)?);

        let signals = Signals::catch()?;
        let cluster = Cluster::start(&installation, self.password.as_deref())?;
        let upstream: Upstream = cluster.url().parse()?;
        KeyTable::open(&upstream)?.add(TESTER, &key.fingerprint(), &key)?;

        // Not in the cluster's folder: root should not write where another user can lay links.
        let own_folder = Scratch::new(false)?;
        let root_certificate = own_folder.path().join("root.crt");
        let identity = Identity::self_signed(&serve::LOOPBACK_NAMES)?;
        serve::write_certificate(&identity, &root_certificate)?;
        let (listen, limits) = (Address::new("127.0.0.1", 0), self.limits.limits());
        let service = server::start(&listen, &upstream, &identity, policy, limits, super::log("serve"))?;

        point_at(&mut command, service.address(), &root_certificate, policy.method);
        signals.run(command.env(UPSTREAM, cluster.url()))
    }
}

/// A fido2tls client cannot be asked for user verification, so under `--require-uv` a new key is
/// one that always gives it.
fn login_key(token: &Token, policy: &Policy) -> Result<PublicKey> {
    let needs_unasked_uv = policy.require_uv && policy.method == Method::Fido2Tls;
    let key = keys::first_or_new(token, needs_unasked_uv)?;
    if needs_unasked_uv && key.protection() != Protection::UvRequired && token.pin_state()?.is_none() {
        output::message(
            "warning: the token has no PIN and its key is not verify-required, \
             so only `pg connect --require-uv` will get in",
        );
    }
    keys::public(&key)
}

fn point_at(command: &mut Command, server: &Address, root_certificate: &Path, method: Method) {
    for name in FOREIGN {
        command.env_remove(name);
    }
    command.env("PGHOST", server.host()).env("PGPORT", server.port().to_string());
    command.env("PGUSER", TESTER).env("PGDATABASE", TESTER);
    command.env("PGSSLMODE", "verify-full").env("PGSSLROOTCERT", root_certificate);
    if method == Method::Fido2Tls {
        command.env("PGFIDO2TLS", "1");
    }
}
