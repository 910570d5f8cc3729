//! What a fault shows about a verifier.

use std::fmt;

use serde::Serialize;

use super::Client;

/// One thing that a verifier must do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Step {
    /// Demand the user presence flag.
    Presence,
    /// Demand the user verification flag, where that is the policy.
    Verification,
    /// Verify the signature.
    Signature,
    /// Take only this login's own, fresh challenge.
    Challenge,
    /// Take only its own application.
    RelyingParty,
    /// Take only a key that was registered.
    RegisteredKey,
    /// Take a key only for the account that it was registered to.
    Account,
    /// Let nobody in without a whole assertion.
    AssertionRequired,
    /// Store the counter, and demand that it rises.
    Counter,
    /// Take every valid assertion, however it looks.
    Shapes,
}

impl Step {
    /// The steps of a login, in the order of a report.
    pub const LOGIN: &[Self] = &[
        Self::Presence,
        Self::Verification,
        Self::Signature,
        Self::Challenge,
        Self::RelyingParty,
        Self::RegisteredKey,
        Self::Account,
        Self::AssertionRequired,
        Self::Counter,
        Self::Shapes,
    ];
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Presence => "presence",
            Self::Verification => "verification",
            Self::Signature => "signature",
            Self::Challenge => "challenge",
            Self::RelyingParty => "relying party",
            Self::RegisteredKey => "registered key",
            Self::Account => "key belongs to the account",
            Self::AssertionRequired => "assertion required",
            Self::Counter => "counter",
            Self::Shapes => "valid shapes accepted",
        })
    }
}

/// A fault as a test of one step: what a right verifier does with it, and what its answer proves.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Trial {
    /// The fault's value, if the trial gives it one.
    pub value: Option<&'static str>,
    /// The step under test.
    pub step: Step,
    /// Whether a right verifier lets the login in.
    pub accept: bool,
    /// What the other answer means for users.
    pub harm: &'static str,
    /// The clients under which no other step can catch the lie; `None` is every client.
    pub isolates_for: Option<&'static [Client]>,
    /// A step without which the lie gets in, however well its own step is done.
    pub rests_on: Option<Step>,
    /// Whether the server or the token is not the same afterwards.
    pub leaves_mark: bool,
}

impl Trial {
    pub(super) const fn refuse(step: Step, harm: &'static str) -> Self {
        Self {
            value: None,
            step,
            accept: false,
            harm,
            isolates_for: None,
            rests_on: None,
            leaves_mark: false,
        }
    }

    pub(super) const fn accept(step: Step, harm: &'static str) -> Self {
        Self { accept: true, ..Self::refuse(step, harm) }
    }

    pub(super) const fn with(self, value: &'static str) -> Self {
        Self { value: Some(value), ..self }
    }

    pub(super) const fn isolating_for(self, clients: &'static [Client]) -> Self {
        Self { isolates_for: Some(clients), ..self }
    }

    pub(super) const fn resting_on(self, step: Step) -> Self {
        Self { rests_on: Some(step), ..self }
    }

    pub(super) const fn leaving_mark(self) -> Self {
        Self { leaves_mark: true, ..self }
    }

    /// Whether the right answer, in a login by `client`, shows that the step is there.
    pub fn isolates(&self, client: Option<Client>) -> bool {
        self.isolates_for.is_none_or(|clients| client.is_some_and(|client| clients.contains(&client)))
    }
}
