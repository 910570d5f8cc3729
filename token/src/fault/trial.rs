//! What a fault shows about a verifier.

use super::{Client, Step, When};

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
    /// The ceremonies that it tests.
    pub when: When,
    /// Whether it is for passkey servers alone.
    pub is_for_passkeys: bool,
    /// Whether the specification leaves the answer to the site, so that `accept` says nothing.
    pub is_policy: bool,
    /// Whether no real client is known to send it.
    pub is_rare: bool,
    /// What the command under test must do.
    pub premises: &'static [Premise],
    /// A fault for the other ceremony of a command that registers and then logs in.
    pub setup: Option<&'static str>,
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
            when: When::Login,
            is_for_passkeys: false,
            is_policy: false,
            is_rare: false,
            premises: &[],
            setup: None,
        }
    }

    pub(super) const fn accept(step: Step, harm: &'static str) -> Self {
        Self { accept: true, ..Self::refuse(step, harm) }
    }

    pub(super) const fn policy(step: Step, note: &'static str) -> Self {
        Self { is_policy: true, ..Self::refuse(step, note) }
    }

    pub(super) const fn for_passkeys(self, when: When) -> Self {
        Self { is_for_passkeys: true, when, ..self }
    }

    pub(super) const fn given(self, premises: &'static [Premise]) -> Self {
        Self { premises, ..self }
    }

    pub(super) const fn after(self, setup: &'static str) -> Self {
        Self { setup: Some(setup), ..self }
    }

    pub(super) const fn rare(self) -> Self {
        Self { is_rare: true, ..self }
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

/// Something that a command must do for a trial to make sense.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Premise {
    /// It does not log in through `sk-soft webauthn`.
    NoPasskey,
    /// It registers a key, and then logs in with that key.
    NewAccount,
    /// It does not: its key has a past.
    OldAccount,
    /// Its origin is a web site's, not an app's.
    WebOrigin,
    /// Its origin is https.
    Https,
    /// Its challenge would need padding in base64.
    PaddedChallenge,
    /// Its key is not eligible for backup.
    DeviceBound,
    /// Its key is eligible for backup, or is new and can be made so.
    BackupEligible,
    /// It can register an ES256 key.
    Es256,
    /// It can register a key of the algorithm that is the trial's value.
    Offered,
    /// The key has an algorithm that its options leave out.
    Unoffered,
}
