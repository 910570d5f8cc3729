//! One connection, from its start-up packet to the verdict.

use std::sync::Arc;

use super::evidence::{self, Evidence};
use super::handover::{self, Admitted};
use super::hba::{Access, Login};
use super::lie::{Lie, Point};
use super::opening::{self, Secured};
use super::refusal::Refusal;
use super::{CounterRule, Method, Server};
use crate::PublicKey;
use crate::assertion::Assertion;
use crate::net::{Incoming, Peer, Stream, dismiss, relay};
use crate::table::{Moment, Standing};
use crate::wire::{Message, Startup};

const UNPROVED: &str = "a fault lets it in with no proof";

struct Session<'a> {
    server: &'a Server,
    client: Stream,
    peer: Peer,
    /// Known from the start-up packet on.
    user: Option<String>,
    /// The policy's method, until a line says otherwise.
    access: Access,
}

pub(super) async fn run(server: Arc<Server>, incoming: Incoming) {
    let Incoming { client, peer, mut ticket } = incoming;
    let access = Access::Key(server.policy.method);
    let mut session = Session { server: &server, client, peer, user: None, access };
    let admitted = match ticket.bound(session.authenticate()).await {
        Ok(Some(admitted)) => admitted,
        Ok(None) => return,
        Err(refusal @ Refusal::HangUp) => return drop(session.refuse(&refusal)),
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
    match handover::log_in(&server, &admitted, &mut session.client).await {
        Ok(upstream) => relay(session.client, upstream).await,
        Err(refusal) => {
            let answer = session.refuse(&refusal);
            dismiss(session.client, &answer).await;
        }
    }
}

impl Session<'_> {
    /// Gives `None` if no login was asked for.
    async fn authenticate(&mut self) -> Result<Option<Admitted>, Refusal> {
        let Server { ledger, policy, log, .. } = self.server;
        let Some((startup, secured)) = opening::read(self.server, &mut self.client).await? else {
            return Ok(None);
        };
        self.user = Some(startup.claimed_user());
        let tls = secured.is_some();
        let skips_proof = secured.as_ref().is_some_and(|it| it.lie == Some(Lie::EarlySuccess));
        // As in PostgreSQL, an outage comes before any demand or refusal: `pg_isready` takes those for health.
        let (presented, began) = match secured {
            Some(Secured { presented, began, .. }) => (Ok(presented), began?),
            None => (Err(Refusal::NoTls), ledger.now().await?),
        };
        let role = startup.role()?;
        self.access = self.access_for(&startup, tls).await?;
        let grounds = match self.access {
            Access::Key(_) if skips_proof => self.waive_proof(),
            Access::Key(Method::Fido2Tls) => {
                let presented = presented?;
                let issued = presented.has_fresh_challenge.then_some(began);
                self.check_key(role, &presented.evidence?, issued).await?
            }
            Access::Key(Method::Fido2) => self.check_by_sasl(role).await?,
            Access::Certificate => match presented?.certified_name? {
                name if name == role.as_bytes() => "a certificate for that name".into(),
                name => return Err(Refusal::OtherName(String::from_utf8_lossy(&name).into_owned())),
            },
            Access::Trust => "left to PostgreSQL".into(),
        };
        if policy.log_accepted {
            log.line(format_args!("accepted {}: {grounds}", self.who()));
        }
        Ok(Some(Admitted { startup, access: self.access, tls }))
    }

    async fn access_for(&mut self, startup: &Startup, tls: bool) -> Result<Access, Refusal> {
        let Some(hba) = &self.server.hba else { return Ok(self.access) };
        let login =
            Login { peer: self.peer, tls, role: startup.role()?, destination: startup.destination()? };
        let groups =
            if hba.needs_groups() { self.server.ledger.groups(login.role).await? } else { Vec::new() };
        let line = hba.find(&login, &groups).ok_or_else(|| Refusal::NoLine(login.to_string()))?;
        line.access.ok_or_else(|| Refusal::Rejected { line: line.number, login: login.to_string() })
    }

    async fn check_by_sasl(&mut self, role: &str) -> Result<String, Refusal> {
        let Server { ledger, policy, .. } = self.server;
        let key = evidence::claimed_key(&mut self.client).await?;
        let wrong_size = match self.server.lie_at(Point::Challenge).await? {
            Some(Lie::EarlySuccess) => return Ok(self.waive_proof()),
            Some(Lie::ChallengeSize(size)) => Some(size),
            Some(Lie::NoCertificateRequest | Lie::HangUp) | None => None,
        };
        let issued = ledger.now().await?;
        let evidence = Evidence::by_sasl(&mut self.client, key, policy.require_uv, wrong_size).await?;
        self.check_key(role, &evidence, Some(issued)).await
    }

    fn waive_proof(&self) -> String {
        self.server.log.line(format_args!("warning: {}: {UNPROVED}", self.who()));
        UNPROVED.into()
    }

    /// Gives what the log may say of an accepted key.
    async fn check_key(
        &mut self,
        role: &str,
        evidence: &Evidence,
        issued: Option<Moment>,
    ) -> Result<String, Refusal> {
        let Server { ledger, policy, log, .. } = self.server;
        let Evidence { assertion: assertion @ Assertion { counter, flags, .. }, data } = evidence;
        self.server.lie_at(Point::Verdict).await?;
        assertion.check(data, policy.require_uv)?;
        let key = PublicKey::from_point(&assertion.public_key)
            .map_or_else(|_| "(malformed)".into(), |key| key.fingerprint());
        match ledger.enter(role, assertion, issued).await? {
            Standing::UnknownRole => return Err(Refusal::UnknownRole),
            Standing::UnknownKey => return Err(Refusal::UnknownKey(key)),
            Standing::Stale(stored) => {
                let refusal = Refusal::Counter { counter: *counter, stored };
                if policy.counter == CounterRule::Strict {
                    return Err(refusal);
                }
                log.line(format_args!("warning: letting in {}, though {refusal}", self.who()));
            }
            Standing::Good => {}
        }
        Ok(format!("key {key}, flags {flags:#04x}, counter {counter}"))
    }

    /// Logs the reason, and gives the answer for the client.
    fn refuse(&self, refusal: &Refusal) -> Message {
        self.server.log.line(format_args!("refused {}: {refusal}", self.who()));
        refusal.answer(self.access, self.user.as_deref())
    }

    fn who(&self) -> String {
        match &self.user {
            Some(user) => format!("user {user:?} from {}", self.peer),
            None => format!("a connection from {}", self.peer),
        }
    }
}
