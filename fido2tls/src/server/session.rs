//! One connection, from its first byte to the verdict.

use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt};

use super::evidence::Evidence;
use super::handshake::{self, Presented};
use super::refusal::Refusal;
use super::{CounterRule, Method, Server, handover};
use crate::PublicKey;
use crate::assertion::Assertion;
use crate::net::{Incoming, Stream, dismiss, pass_cancel, relay};
use crate::table::Standing;
use crate::wire::{Message, Opening, Startup, WireError};

/// The first byte of a TLS record that holds a handshake. No start-up packet is that long.
const DIRECT_TLS: u8 = 0x16;

struct Session<'a> {
    server: &'a Server,
    client: Stream,
    peer: String,
    /// Known from the start-up packet on.
    user: Option<String>,
}

pub(super) async fn run(server: Arc<Server>, incoming: Incoming) {
    let Incoming { client, peer, mut ticket } = incoming;
    let mut session = Session { server: &server, client, peer, user: None };
    let startup = match ticket.bound(session.authenticate()).await {
        Ok(Some(startup)) => startup,
        Ok(None) => return,
        Err(refusal) => {
            let answer = session.refuse(&refusal);
            // A refused stranger still counts against the limits, until it has gone.
            let farewell = async {
                dismiss(session.client, &answer).await;
                Ok::<_, Refusal>(())
            };
            return ticket.bound(farewell).await.unwrap_or(());
        }
    };
    drop(ticket);
    match handover::log_in(&server, &startup, &mut session.client).await {
        Ok(upstream) => relay(session.client, upstream).await,
        Err(refusal) => {
            let answer = session.refuse(&refusal);
            dismiss(session.client, &answer).await;
        }
    }
}

impl Session<'_> {
    /// Gives the start-up packet of an accepted login, or `None` if no login was asked for.
    async fn authenticate(&mut self) -> Result<Option<Startup>, Refusal> {
        let Some((startup, presented)) = self.open().await? else { return Ok(None) };
        self.user = Some(startup.claimed_user());
        let role = startup.role()?;
        let policy = &self.server.policy;
        let Evidence { assertion, data } = match policy.method {
            Method::Fido2Tls => presented.ok_or(Refusal::NoTls)??,
            Method::Fido2 => Evidence::by_sasl(&mut self.client, policy.require_uv).await?,
        };
        assertion.check(&data, policy.require_uv)?;
        self.consult_table(role, &assertion).await?;
        Ok(Some(startup))
    }

    /// Settles encryption and reads the start-up packet. A cancel request is dealt with here.
    async fn open(&mut self) -> Result<Option<(Startup, Option<Presented>)>, Refusal> {
        let context = &self.server.tls;
        let mut presented = match self.client.fill_buf().await {
            // Port probes are not worth a line in the log.
            Ok([]) | Err(_) => return Ok(None),
            Ok([DIRECT_TLS, ..]) => Some(handshake::accept(context, &mut self.client, true).await?),
            Ok(_) => None,
        };
        let mut declined_gss = false;
        loop {
            match Opening::read(&mut self.client).await? {
                Opening::Startup(startup) => return Ok(Some((startup, presented))),
                Opening::Cancel(packet) => return self.cancel(&packet).await.map(|()| None),
                Opening::SslRequest if presented.is_none() => {
                    self.client.write_all(b"S").await?;
                    presented = Some(handshake::accept(context, &mut self.client, false).await?);
                }
                Opening::GssRequest if presented.is_none() && !declined_gss => {
                    self.client.write_all(b"N").await?;
                    declined_gss = true;
                }
                Opening::SslRequest | Opening::GssRequest => return Err(WireError::RepeatedRequest.into()),
            }
        }
    }

    /// A cancel request needs no key: it proves itself with a secret that PostgreSQL checks.
    async fn cancel(&mut self, packet: &[u8]) -> Result<(), Refusal> {
        let passed = async { pass_cancel(packet, self.server.upstream.connect().await?).await };
        passed.await.map_err(|error| Refusal::Upstream(error.into()))?;
        // The client takes a clean close for its answer, if it has waited for one.
        let _ = self.client.shutdown().await;
        Ok(())
    }

    async fn consult_table(&mut self, role: &str, assertion: &Assertion) -> Result<(), Refusal> {
        let Server { ledger, policy, log, .. } = self.server;
        let Assertion { counter, flags, .. } = *assertion;
        match ledger.enter(role, assertion).await? {
            Standing::UnknownRole => return Err(Refusal::UnknownRole),
            Standing::UnknownKey => return Err(Refusal::UnknownKey(fingerprint(assertion))),
            Standing::Stale(stored) => {
                let refusal = Refusal::Counter { counter, stored };
                if policy.counter == CounterRule::Strict {
                    return Err(refusal);
                }
                log.line(format_args!("warning: letting in {}, though {refusal}", self.who()));
            }
            Standing::Good => {}
        }
        if policy.log_accepted {
            let (who, key) = (self.who(), fingerprint(assertion));
            log.line(format_args!("accepted {who}: key {key}, flags {flags:#04x}, counter {counter}"));
        }
        Ok(())
    }

    /// Logs the reason, and gives the answer for the client.
    fn refuse(&self, refusal: &Refusal) -> Message {
        self.server.log.line(format_args!("refused {}: {refusal}", self.who()));
        refusal.answer(self.server.policy.method, self.user.as_deref())
    }

    fn who(&self) -> String {
        match &self.user {
            Some(user) => format!("user {user:?} from {}", self.peer),
            None => format!("a connection from {}", self.peer),
        }
    }
}

fn fingerprint(assertion: &Assertion) -> String {
    PublicKey::from_point(&assertion.public_key)
        .map_or_else(|_| "(malformed)".into(), |key| key.fingerprint())
}
