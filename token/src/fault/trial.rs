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
    /// Its place among the cases that a report starts with.
    #[doc(hidden)]
    pub rank: Option<u8>,
    /// Faults of its step that show the same flaw: a verifier that is wrong on one is wrong on this.
    #[doc(hidden)]
    pub same_flaw_as: &'static [&'static str],
    /// Whether the lie is measured against the latest honest ceremony of its kind, which the server took.
    #[doc(hidden)]
    pub follows_honest: bool,
    /// A fault that the server must have taken first.
    #[doc(hidden)]
    pub follows: Option<&'static str>,
    /// Whether honest keys give it by chance, so that a verifier that refuses it seems flaky.
    #[doc(hidden)]
    pub is_common: bool,
    /// The shape to give every signature, once a verifier has refused this one.
    #[doc(hidden)]
    pub instead: Option<&'static str>,
    /// Whether it tests most with an ES256 key.
    #[doc(hidden)]
    pub prefers_es256: bool,
    /// Faults to add to it, one at a time, until it gets in under an allow list.
    #[doc(hidden)]
    pub also_with: &'static [&'static str],
    /// The kind of attestation that it needs: it is told after `create:attestation=` and this.
    #[doc(hidden)]
    pub format: Option<&'static str>,
    /// A fault in the same format. For a site that refuses that one, this is no longer policy.
    #[doc(hidden)]
    pub required_if_refused: Option<&'static str>,
}

impl Trial {
    #[doc(hidden)]
    pub const fn refuse(step: Step, harm: &'static str) -> Self {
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
            rank: None,
            same_flaw_as: &[],
            follows_honest: false,
            follows: None,
            is_common: false,
            instead: None,
            prefers_es256: false,
            also_with: &[],
            format: None,
            required_if_refused: None,
        }
    }

    pub(super) const fn accept(step: Step, harm: &'static str) -> Self {
        Self { accept: true, ..Self::refuse(step, harm) }
    }

    #[doc(hidden)]
    pub const fn policy(step: Step, note: &'static str) -> Self {
        Self { is_policy: true, ..Self::refuse(step, note) }
    }

    #[doc(hidden)]
    pub const fn for_passkeys(self, when: When) -> Self {
        Self { is_for_passkeys: true, when, ..self }
    }

    pub(super) const fn given(self, premises: &'static [Premise]) -> Self {
        Self { premises, ..self }
    }

    pub(super) const fn after(self, setup: &'static str) -> Self {
        Self { setup: Some(setup), ..self }
    }

    #[doc(hidden)]
    pub const fn rare(self) -> Self {
        Self { is_rare: true, ..self }
    }

    pub(super) const fn with(self, value: &'static str) -> Self {
        Self { value: Some(value), ..self }
    }

    #[doc(hidden)]
    pub const fn isolating_for(self, clients: &'static [Client]) -> Self {
        Self { isolates_for: Some(clients), ..self }
    }

    #[doc(hidden)]
    pub const fn resting_on(self, step: Step) -> Self {
        Self { rests_on: Some(step), ..self }
    }

    pub(super) const fn leaving_mark(self) -> Self {
        Self { leaves_mark: true, ..self }
    }

    pub(super) const fn ranked(self, rank: u8) -> Self {
        Self { rank: Some(rank), ..self }
    }

    #[doc(hidden)]
    pub const fn same_flaw_as(self, same_flaw_as: &'static [&'static str]) -> Self {
        Self { same_flaw_as, ..self }
    }

    pub(super) const fn following_honest(self) -> Self {
        Self { follows_honest: true, ..self }
    }

    pub(super) const fn following(self, fault: &'static str) -> Self {
        Self { follows: Some(fault), ..self }
    }

    pub(super) const fn common(self, instead: Option<&'static str>) -> Self {
        Self { is_common: true, instead, ..self }
    }

    pub(super) const fn preferring_es256(self) -> Self {
        Self { prefers_es256: true, ..self }
    }

    pub(super) const fn also_with(self, also_with: &'static [&'static str]) -> Self {
        Self { also_with, ..self }
    }

    pub(super) const fn in_format(self, kind: &'static str) -> Self {
        Self { format: Some(kind), ..self.rare() }
    }

    pub(super) const fn required_if_refused(self, fault: &'static str) -> Self {
        Self { required_if_refused: Some(fault), ..self }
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
    /// So it is with the algorithm that is the trial's value, though that is not the key's first such.
    #[doc(hidden)]
    AlsoUnoffered,
    /// It logs in through `sk-soft agent`.
    #[doc(hidden)]
    SshAgent,
    /// Its SSH key is an ECDSA one.
    #[doc(hidden)]
    SshEcdsa,
    /// Its login has an allow list.
    #[doc(hidden)]
    AllowList,
    /// It has none.
    #[doc(hidden)]
    NoAllowList,
    /// Its user is verified, though nothing requires that.
    #[doc(hidden)]
    OptionalVerification,
    /// Its origin is an Android app's.
    #[doc(hidden)]
    AppOrigin,
    /// Its RP ID has a parent domain.
    #[doc(hidden)]
    RpIdHasParent,
    /// Its origin's host is its RP ID, and has a parent domain.
    #[doc(hidden)]
    ParentOutsideRpId,
    /// Its origin's host lies under its RP ID.
    #[doc(hidden)]
    ParentInsideRpId,
}
