//! The options that several `pg` commands share.

use std::env;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use clap::{Args, ValueEnum};
use fido2tls::server::{CounterRule, Hba, Method, Policy};
use fido2tls::{Limits, Upstream};
use sk_soft_token::text;

/// The default of `--upstream`, which a sandbox sets.
pub const UPSTREAM: &str = "SK_SOFT_UPSTREAM";
/// The most that a file of certificates or rules may have.
pub const FILE_LIMIT: usize = 1024 * 1024;
const MAX_PENDING: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Args)]
pub struct UpstreamOption {
    /// The stock PostgreSQL, as a URL with an administrator's account and the key table's database;
    /// PGPASSWORD can hold the password, and sslmode defaults to allow
    #[arg(long, value_name = "URL", env = UPSTREAM, hide_env_values = true)]
    // Not parsed by clap, whose errors would show the password.
    upstream: String,
}

impl UpstreamOption {
    pub fn parse(&self) -> Result<Upstream> {
        let upstream: Upstream = self.upstream.parse()?;
        Ok(match env::var_os("PGPASSWORD") {
            Some(password) => upstream.or_password(password.as_encoded_bytes()),
            None => upstream,
        })
    }
}

#[derive(Args)]
pub struct PolicyOptions {
    /// How a client proves that it holds a key
    #[arg(long, default_value = "fido2tls", ignore_case = true)]
    method: MethodName,
    /// Choose the method by role, database and address, from a file in the form of pg_hba.conf
    #[arg(long, value_name = "FILE", conflicts_with = "method")]
    hba: Option<PathBuf>,
    /// The PEM certificates of the CAs that vouch for ordinary client certificates
    #[arg(long, value_name = "FILE", requires = "hba")]
    ca: Option<PathBuf>,
    /// What to do with a counter that has not advanced [default: strict]
    #[arg(long, value_name = "RULE", ignore_case = true)]
    counter: Option<CounterName>,
    /// Refuse an assertion without user verification
    #[arg(long)]
    require_uv: bool,
    /// Take TLS 1.2 too, where a fido2tls login can be replayed
    #[arg(long)]
    allow_tls12: bool,
    /// Let PostgreSQL ask for SCRAM after --method fido2, which works only through `pg connect`
    #[arg(long)]
    allow_second_sasl: bool,
    /// Log accepted logins as well as refused ones
    #[arg(long, short)]
    verbose: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodName {
    /// In its TLS certificate
    Fido2tls,
    /// By SASL, with or without TLS
    Fido2,
}

#[derive(Clone, Copy, ValueEnum)]
enum CounterName {
    /// Refuse the login
    Strict,
    /// Log it, and let the login in
    Warn,
    /// Neither compare nor store counters
    Off,
}

impl PolicyOptions {
    pub fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        policy.method = match self.method {
            MethodName::Fido2tls => Method::Fido2Tls,
            MethodName::Fido2 => Method::Fido2,
        };
        policy.counter = match self.counter {
            None | Some(CounterName::Strict) => CounterRule::Strict,
            Some(CounterName::Warn) => CounterRule::Warn,
            Some(CounterName::Off) => CounterRule::Off,
        };
        policy.require_uv = self.require_uv;
        policy.allow_tls12 = self.allow_tls12;
        policy.allow_second_sasl = self.allow_second_sasl;
        policy.log_accepted = self.verbose;
        policy
    }

    pub fn names_counter(&self) -> bool {
        self.counter.is_some()
    }

    pub fn hba(&self) -> Result<Option<Hba>> {
        let (Some(path), Some(text)) = (&self.hba, self.hba_text()?) else { return Ok(None) };
        let hba = Hba::parse(&text, self.authorities()?.as_deref().map(str::as_bytes));
        hba.map(Some).with_context(|| format!("cannot use {path:?}"))
    }

    pub fn hba_text(&self) -> Result<Option<String>> {
        Ok(self.hba.as_ref().map(|path| text::read_file(path, FILE_LIMIT)).transpose()?)
    }

    pub fn authorities(&self) -> Result<Option<String>> {
        Ok(self.ca.as_ref().map(|path| text::read_file(path, FILE_LIMIT)).transpose()?)
    }
}

#[derive(Args)]
pub struct LimitOptions {
    /// The time that a login may take, the wait for a touch included
    #[arg(long, value_name = "TIME", default_value = "40s", value_parser = timeout)]
    auth_timeout: Duration,
    /// How many connections may be unauthenticated; one more closes the oldest [default: 256]
    #[arg(long, value_name = "N")]
    max_pending: Option<NonZeroUsize>,
}

impl LimitOptions {
    pub fn limits(&self) -> Limits {
        Limits { auth_timeout: self.auth_timeout, max_pending: self.max_pending.unwrap_or(MAX_PENDING) }
    }

    pub fn names_max_pending(&self) -> bool {
        self.max_pending.is_some()
    }
}

fn timeout(text: &str) -> Result<Duration> {
    let timeout = humantime::parse_duration(text)?;
    ensure!(!timeout.is_zero(), "no login fits in no time");
    Ok(timeout)
}
