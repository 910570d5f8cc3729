//! `pg sandbox`: a throw-away PostgreSQL behind the server end, or a patched one on its own.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use fido2tls::server::{self, Method, Policy};
use fido2tls::{Address, Identity, KeyTable};
use sk_soft_sandbox::pg::{Cluster, Installation, Plan, TESTER};
use sk_soft_token::environment::{SERVER_LOG, xdg_folder};
use sk_soft_token::{Credential, Protection, Token};

use super::echo::Echo;
use super::options::{LimitOptions, PolicyOptions, UPSTREAM};
use super::{key_table, keys, native, serve};
use crate::process::{self, Exit, Signals};
use crate::{environment, output};

const HOST: &str = "127.0.0.1";
const PROGRAMS: &str = "SK_SOFT_PG_BIN";

/// The variables that would lead the command to another server, or keep it from this one.
const FOREIGN: [&str; 9] = [
    "PGCHANNELBINDING",
    "PGFIDO2TLS",
    "PGGSSENCMODE",
    "PGHOSTADDR",
    "PGSERVICE",
    "PGSSLCERT",
    "PGSSLCRL",
    "PGSSLCRLDIR",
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
  sk-soft pg sandbox -- sk-soft check -- sk-soft pg connect -- psql -c 'select 1'
  sk-soft pg sandbox --native --pg-bin /opt/patched/bin -- sk-soft check -- sk-soft pg connect -- psql -c 'select 1'")]
pub struct Sandbox {
    /// Let a server with the fido2tls patch check the logins itself, with no relay; the command finds
    /// the patched psql in SK_SOFT_PG_BIN
    #[arg(long)]
    native: bool,
    #[command(flatten)]
    policy: PolicyOptions,
    /// Have PostgreSQL ask tester for this SCRAM password too
    #[arg(long, value_name = "P", value_parser = NonEmptyStringValueParser::new())]
    password: Option<String>,
    /// The folder with PostgreSQL's initdb and postgres [default: found by pg_config, PATH or Debian's layout]
    #[arg(long, value_name = "DIR", env = PROGRAMS)]
    pg_bin: Option<OsString>,
    #[command(flatten)]
    limits: LimitOptions,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Sandbox {
    pub fn run(self, token: &Token) -> Result<Exit> {
        if self.native {
            native::check(&self.policy, &self.limits, self.password.is_some())?;
        }
        // A patched server reads the file itself, and knows more of its form than we do.
        let hba = if self.native { None } else { self.policy.hba()? };
        let policy = self.policy.policy();
        let programs = self.pg_bin.as_ref().filter(|folder| !folder.is_empty());
        let cache = xdg_folder("XDG_CACHE_HOME", ".cache").map(|folder| folder.join("sk-soft"));
        let signals = Signals::catch()?;
        let installation = Installation::find(&signals, programs.map(Path::new), cache)?;
        let key = login_key(token, &policy)?;
        let mut command = process::command(&self.command)?;
        command.envs(environment::variables(token)?);

        // Not in the cluster's folder: root should not write where another user can lay links.
        let own_folder = super::scratch()?;
        let root_certificate = own_folder.path().join("root.crt");
        let identity = Identity::self_signed(&serve::LOOPBACK_NAMES)?;
        serve::write_certificate(&identity, &root_certificate)?;
        let mut run = |cluster: &Cluster, port| {
            if self.native {
                command.env(PROGRAMS, installation.programs()).env(SERVER_LOG, cluster.log_path());
            }
            self.point_at(&mut command, port, &root_certificate);
            signals.run(command.env(UPSTREAM, cluster.url()))
        };

        if self.native {
            let (cluster, port) =
                native::start(&signals, &installation, &identity, &self.policy, &self.limits)?;
            register(&key_table(&cluster)?, token, &key)?;
            let _echo = Echo::start(cluster.log(), policy.log_accepted)?;
            return run(&cluster, port);
        }
        let cluster = Cluster::start(&signals, &installation, &Plan::behind_relay(self.password.clone()))?;
        let table = key_table(&cluster)?;
        register(&table, token, &key)?;
        if table.is_patched() {
            output::message(
                "warning: this server has the fido2tls patch, but its own code is not being tested: \
                 sk-soft checks the keys unless you add --native",
            );
        }
        drop(table);
        let (listen, upstream) = (Address::new(HOST, 0), cluster.url().parse()?);
        let (limits, log) = (self.limits.limits(), super::log("serve"));
        let liar = Some(super::server_lies::liar(token)?);
        let service = server::start_lying(&listen, &upstream, &identity, (policy, hba), liar, limits, log)?;
        run(&cluster, service.address().port())
    }

    fn point_at(&self, command: &mut Command, port: u16, root_certificate: &Path) {
        for name in FOREIGN {
            command.env_remove(name);
        }
        command.env("PGHOST", HOST).env("PGPORT", port.to_string());
        command.env("PGUSER", TESTER).env("PGDATABASE", TESTER);
        command.env("PGSSLMODE", "verify-full").env("PGSSLROOTCERT", root_certificate);
        match self.policy.policy().method {
            Method::Fido2Tls => command.env("PGFIDO2TLS", "1"),
            // A patched server asks everyone for a certificate. A lie in that would hide the SASL code.
            Method::Fido2 if self.native => command.env("PGFIDO2TLS", "0"),
            Method::Fido2 => command,
        };
    }
}

/// A fido2tls client cannot be asked for user verification, so under `--require-uv` a new key is
/// one that always gives it.
fn login_key(token: &Token, policy: &Policy) -> Result<Credential> {
    let needs_unasked_uv = policy.require_uv && policy.method == Method::Fido2Tls;
    let key = keys::first_or_new(token, needs_unasked_uv)?;
    if needs_unasked_uv && key.protection() != Protection::UvRequired && token.pin_state()?.is_none() {
        output::message(
            "warning: the token has no PIN and its key is not verify-required, \
             so only `pg connect --require-uv` will get in",
        );
    }
    Ok(key)
}

/// The key comes with a past, so that a counter fault has something to fall behind in the first login.
fn register(table: &KeyTable, token: &Token, key: &Credential) -> Result<()> {
    let public = keys::public(key)?;
    table.add(TESTER, &public.fingerprint(), &public)?;
    Ok(table.start_counter(TESTER, &public, token.rehearse(key)?)?)
}
