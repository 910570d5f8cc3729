//! The options that several `pg` commands share.

use std::env;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use fido2tls::server::{CounterRule, Method, Policy};
use fido2tls::{Limits, Upstream};

/// The default of `--upstream`, which a sandbox sets.
pub const UPSTREAM: &str = "SK_SOFT_UPSTREAM";

#[derive(Args)]
pub struct UpstreamOption {
    /// The stock PostgreSQL, as a URL with an administrator's account and the key table's database;
    /// PGPASSWORD can hold the password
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
    /// What to do with a counter that is not greater than the stored one
    #[arg(long, value_name = "RULE", default_value = "strict", ignore_case = true)]
    counter: CounterName,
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
            CounterName::Strict => CounterRule::Strict,
            CounterName::Warn => CounterRule::Warn,
            CounterName::Off => CounterRule::Off,
        };
        policy.require_uv = self.require_uv;
        policy.allow_tls12 = self.allow_tls12;
        policy.allow_second_sasl = self.allow_second_sasl;
        policy.log_accepted = self.verbose;
        policy
    }
}

#[derive(Args)]
pub struct LimitOptions {
    /// The time that a login may take, the wait for a touch included
    #[arg(long, value_name = "TIME", default_value = "40s", value_parser = timeout)]
    auth_timeout: Duration,
    /// How many connections may be unauthenticated; one more closes the oldest
    #[arg(long, value_name = "N", default_value = "256")]
    max_pending: NonZeroUsize,
}

impl LimitOptions {
    pub fn limits(&self) -> Limits {
        Limits { auth_timeout: self.auth_timeout, max_pending: self.max_pending }
    }
}

fn timeout(text: &str) -> Result<Duration> {
    let timeout = humantime::parse_duration(text)?;
    ensure!(!timeout.is_zero(), "no login fits in no time");
    Ok(timeout)
}
