//! Which request draws which fault, and when: one table, [`rules`].
//!
//! A request passes the stages in order, leaving out those that it has no use for. At each it draws the
//! active faults whose row has that stage and reaches it.
//!
//! - Of those it keeps the lowest rank. A missing device gives no error, and an error asks for no touch.
//! - Each that it keeps loses one of its `times`, unless the request is a silent probe that goes on.
//! - A fault that is waiting loses one of its `after` to each request of its own ceremony, at the row's
//!   stage. Arrival and verification come too early for that, since the request may yet be refused.
//! - A fault that is written after `hop2:` reaches only the signatures of that hop.
//! - A fault that is written after `create:` reaches registrations and nothing else.
//! - The device draws its own faults, message by message, and no request counts against them.
//!
//! So a request that is stopped early spends no lie that it did not tell.

use serde::{Deserialize, Serialize};

use super::{Front, Operation};
use crate::fault::place::Place as _;
use crate::fault::provider::{Call, ProviderLie};
use crate::fault::server::{Point, ServerLie};
use crate::fault::{Effect, Stop};
use crate::{ClientLie, Fault, When};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// Before anything else.
    Arrival,
    /// The key verifies the user by itself.
    Verification,
    /// Nothing else stands in the request's way.
    Admission,
    /// The client decides what to send.
    Offer,
    /// The key signs, or makes a credential.
    Signature,
}

/// The requests that a row reaches.
#[derive(Clone, Copy)]
enum Reach {
    /// Every one.
    All,
    /// Logins, probes and registrations. Any other reports the fault as not fired.
    Ceremonies,
    /// Those that ask for a touch. A login or a probe that does not reports the fault as not fired.
    Touches,
    /// Those of the fault's own ceremony, and for a login's fault, probes.
    Own,
    /// The same, and the listing of keys.
    OwnAndListing,
    /// The same as `Own`, unless verification has failed. It then reports the fault as not fired.
    OwnUnverified,
    /// The provider's listing of keys.
    Listing,
    /// Logins and registrations on a front other than the device, which report the fault as not fired.
    OffDevice,
    /// A server's, at the points where it can tell the lie. No other row reaches a server.
    Server,
}

/// What becomes of a silent probe that suffers the fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Probe {
    Fails,
    GoesOn,
}

#[derive(Clone, Copy)]
pub(super) struct Rule {
    stage: Stage,
    reach: Reach,
    pub rank: u8,
    pub probe: Probe,
}

#[rustfmt::skip]
fn rules(effect: Effect) -> &'static [Rule] {
    use {Probe::*, Reach::*, Stage::*};
    match effect {
        Effect::Stop(Stop::Unplugged) => &[
            Rule { stage: Arrival,      reach: All,           rank: 0, probe: Fails },
            Rule { stage: Admission,    reach: All,           rank: 0, probe: Fails },
        ],
        Effect::UvFailed => &[
            Rule { stage: Verification, reach: All,           rank: 0, probe: Fails },
            Rule { stage: Signature,    reach: OwnUnverified, rank: 0, probe: GoesOn },
        ],
        Effect::Stop(Stop::Error(_)) => &[
            Rule { stage: Admission,    reach: Ceremonies,    rank: 1, probe: Fails },
        ],
        Effect::Touch(_) => &[
            Rule { stage: Admission,    reach: Touches,       rank: 2, probe: GoesOn },
        ],
        Effect::Client(ClientLie::UnregisteredKey) => &[
            Rule { stage: Offer,        reach: OwnAndListing, rank: 0, probe: Fails },
        ],
        Effect::Client(_) => &[
            Rule { stage: Offer,        reach: Own,           rank: 0, probe: Fails },
        ],
        Effect::Provider(ProviderLie { call: Call::List, .. }) => &[
            Rule { stage: Admission,    reach: Listing,       rank: 2, probe: GoesOn },
        ],
        Effect::Provider(lie) if lie.is_error() => &[
            Rule { stage: Admission,    reach: Own,           rank: 2, probe: GoesOn },
        ],
        Effect::Provider(_) => &[
            Rule { stage: Signature,    reach: Own,           rank: 0, probe: GoesOn },
        ],
        Effect::Server(_) => &[
            Rule { stage: Offer,        reach: Server,        rank: 0, probe: GoesOn },
        ],
        Effect::Statement(_) | Effect::AuthData(_) | Effect::Signature(_) | Effect::Algorithm(_)
        | Effect::NewKey(_) | Effect::CredentialData(_) | Effect::Attestation(_) | Effect::Damage => &[
            Rule { stage: Signature,    reach: Own,           rank: 0, probe: GoesOn },
        ],
        Effect::Device(_) => &[
            Rule { stage: Signature,    reach: OffDevice,     rank: 0, probe: GoesOn },
        ],
    }
}

/// All that the table asks about a request.
#[derive(Debug, Clone, Copy)]
pub(super) struct Facts {
    pub front: Front,
    pub operation: Operation,
    pub asks_for_touch: bool,
    pub has_failed_verification: bool,
    pub hop: Option<u32>,
}

impl Facts {
    /// The row by which the request draws `fault` at `stage`, if it does.
    pub fn rule(&self, stage: Stage, fault: &Fault) -> Option<Rule> {
        let rule = rules(fault.effect).iter().find(|rule| rule.stage == stage)?;
        let is_for_other_hop = fault.hop().is_some() && fault.hop() != self.hop;
        (self.is_reached(rule.reach, fault) && !is_for_other_hop).then_some(*rule)
    }

    /// Whether `fault` is aimed at a hop that may be this request's, which does not know its own.
    pub fn cannot_aim(&self, stage: Stage, fault: &Fault) -> bool {
        self.operation == Operation::Sign
            && self.hop.is_none()
            && fault.hop().is_some()
            && Self { hop: fault.hop(), ..*self }.rule(stage, fault).is_some()
    }

    /// Whether the request counts against the `after` of `fault`, which it would draw at `stage`.
    pub fn lets_pass(&self, stage: Stage, fault: &Fault) -> bool {
        let own = match fault.effect {
            Effect::Provider(ProviderLie { call: Call::List, .. }) => Operation::LIST,
            Effect::Server(_) => self.operation,
            _ if fault.when() == When::Login => Operation::Sign,
            _ => Operation::Enroll,
        };
        self.operation == own && !matches!(stage, Stage::Arrival | Stage::Verification)
    }

    /// Whether the request must report that `fault` does not reach it.
    pub fn is_spared(&self, fault: &Fault) -> bool {
        let mut rules = rules(fault.effect).iter();
        matches!(self.operation, Operation::Other(_))
            && self.front != Front::Server
            && fault.when() == When::Login
            && rules.any(|rule| matches!(rule.reach, Reach::Ceremonies))
    }

    fn is_reached(&self, reach: Reach, fault: &Fault) -> bool {
        let registers = self.operation == Operation::Enroll;
        let asserts = matches!(self.operation, Operation::Sign | Operation::Probe);
        if fault.when() == When::Registration && !registers {
            return false;
        }
        // A client's request for its lies is part of a login.
        let is_own = if registers {
            fault.when() == When::Registration
        } else {
            asserts || self.front == Front::Client
        };
        match reach {
            Reach::Server => {
                let point = Point::ALL.into_iter().find(|it| self.operation == Operation::Other(it.name()));
                let is_told = |lie| point.is_some_and(|point| ServerLie::is_told_at(lie, point));
                self.front == Front::Server && ServerLie::of(fault).is_some_and(is_told)
            }
            _ if self.front == Front::Server => false,
            Reach::All => true,
            Reach::Ceremonies => asserts || registers,
            Reach::Touches => asserts || self.asks_for_touch,
            Reach::Own => is_own,
            Reach::OffDevice => (asserts || registers) && !matches!(self.front, Front::Ctap2 | Front::U2f),
            Reach::OwnAndListing => !registers,
            Reach::OwnUnverified => is_own && !self.has_failed_verification,
            Reach::Listing => self.front == Front::Provider && self.operation == Operation::LIST,
        }
    }
}
