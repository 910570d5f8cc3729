//! The server end: checks an assertion, then relays the connection to a stock PostgreSQL.

pub(crate) mod evidence;
mod handover;
mod handshake;
pub(crate) mod hba;
#[doc(hidden)]
pub mod lie;
mod opening;
pub(crate) mod refusal;
mod session;

use std::sync::Arc;

use openssl::ssl::SslContext;

pub use hba::Hba;

use self::hba::Access;
use self::lie::Liar;
use crate::table::Ledger;
use crate::{Address, Error, Identity, Limits, Log, Service, Upstream};

/// How a client proves that it holds a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Method {
    /// In its TLS certificate.
    #[default]
    Fido2Tls,
    /// Through the SASL mechanism `FIDO2`, with or without TLS.
    Fido2,
}

/// What to do with a counter that is not new, or not greater than all that were accepted before its
/// challenge was issued. Under TLS 1.2, a fido2tls counter must be greater than all accepted so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum CounterRule {
    /// Refuse the login. 0 after 0 passes: that is a key without a counter.
    #[default]
    Strict,
    /// Log it, keep the stored counter, and let the login in.
    Warn,
    /// Neither compare nor store counters.
    Off,
}

/// What the server demands and allows. The default is the strict one.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Policy {
    /// How a client proves that it holds a key.
    pub method: Method,
    /// What to do with a counter that has not advanced.
    pub counter: CounterRule,
    /// Refuse an assertion without the user verification flag.
    pub require_uv: bool,
    /// Take TLS 1.2, where a fido2tls challenge is constant and so can be replayed.
    pub allow_tls12: bool,
    /// After [`Method::Fido2`], pass on PostgreSQL's request for SCRAM, though libpq refuses it.
    pub allow_second_sasl: bool,
    /// Log the accepted logins too.
    pub log_accepted: bool,
}

/// What all the connections of one server share.
struct Server {
    policy: Policy,
    hba: Option<Hba>,
    liar: Option<Liar>,
    /// Whether a login may need a fido2tls certificate.
    has_fido2tls: bool,
    limits: Limits,
    tls: SslContext,
    upstream: Upstream,
    ledger: Ledger,
    log: Log,
}

/// Opens the key table, making it if absent, and starts to listen.
///
/// A refused client learns only that it failed. The reason goes to `log`.
pub fn start(
    listen: &Address,
    upstream: &Upstream,
    identity: &Identity,
    policy: Policy,
    limits: Limits,
    log: Log,
) -> Result<Service, Error> {
    start_with_hba(listen, upstream, identity, policy, None, limits, log)
}

/// As [`start`]. An `hba` chooses each login's method, in place of [`Policy::method`].
pub fn start_with_hba(
    listen: &Address,
    upstream: &Upstream,
    identity: &Identity,
    policy: Policy,
    hba: Option<Hba>,
    limits: Limits,
    log: Log,
) -> Result<Service, Error> {
    start_lying(listen, upstream, identity, (policy, hba), None, limits, log)
}

/// As [`start_with_hba`], for a test of clients.
#[doc(hidden)]
pub fn start_lying(
    listen: &Address,
    upstream: &Upstream,
    identity: &Identity,
    (policy, hba): (Policy, Option<Hba>),
    liar: Option<Liar>,
    limits: Limits,
    log: Log,
) -> Result<Service, Error> {
    let has_fido2tls = may_demand(Access::Key(Method::Fido2Tls), &policy, hba.as_ref());
    let tls = handshake::context(identity, &policy, hba.as_ref()).map_err(Error::openssl)?;
    let runtime = Service::runtime()?;
    let counting = policy.counter != CounterRule::Off;
    let ledger = runtime.block_on(Ledger::open(upstream.clone(), counting, limits.auth_timeout, &log))?;
    let upstream = upstream.clone();
    let server =
        Arc::new(Server { policy, hba, liar, has_fido2tls, limits, tls, upstream, ledger, log: log.clone() });
    Service::start(runtime, listen, limits, log, move |incoming| session::run(server.clone(), incoming))
}

fn may_demand(access: Access, policy: &Policy, hba: Option<&Hba>) -> bool {
    hba.map_or(access == Access::Key(policy.method), |hba| hba.has(access))
}
