//! The steps of a verifier.

use std::fmt;

use serde::Serialize;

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
    /// Take only client data of this ceremony's type.
    CeremonyType,
    /// Take only its own origins.
    Origin,
    /// Take only the user handle of the key's owner.
    UserHandle,
    /// Take only backup flags that make sense.
    BackupFlags,
    /// Take only a response whose parts are whole and agree.
    WellFormed,
    /// Take only an algorithm that it has offered.
    Algorithm,
    /// Verify the attestation that it has asked for.
    Attestation,
    /// Let every kind of key that it registers log in.
    Lasting,
    /// Let nobody register the credential of another account.
    #[doc(hidden)]
    OneOwner,
    /// Let only an account's owner add and remove its keys, and do just what they ask.
    #[doc(hidden)]
    KeyManagement,
    /// Give options that are safe, and that browsers take.
    #[doc(hidden)]
    Options,
    /// Log in nobody but the visitor who has proved a key.
    #[doc(hidden)]
    Session,
    /// Of a client: work with every key that keeps to the specification.
    #[doc(hidden)]
    OddKeys,
    /// Of a client: survive what real keys get wrong.
    #[doc(hidden)]
    ShippedFlaws,
    /// Of a client: end when the key refuses.
    #[doc(hidden)]
    Refusals,
    /// Of a client: end when a reply is broken.
    #[doc(hidden)]
    BrokenReplies,
    /// Of a client: survive a key that does not answer.
    #[doc(hidden)]
    Silence,
    /// Of a client: trust no peer that has not proved itself.
    #[doc(hidden)]
    Deceit,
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

    /// The same for a passkey's login.
    pub const PASSKEY_LOGIN: &[Self] = &[
        Self::CeremonyType,
        Self::Challenge,
        Self::Origin,
        Self::RelyingParty,
        Self::Presence,
        Self::Verification,
        Self::BackupFlags,
        Self::Signature,
        Self::RegisteredKey,
        Self::UserHandle,
        Self::Account,
        Self::Counter,
        Self::WellFormed,
        Self::Shapes,
    ];

    /// The same for a passkey's registration.
    pub const REGISTRATION: &[Self] = &[
        Self::CeremonyType,
        Self::Challenge,
        Self::Origin,
        Self::RelyingParty,
        Self::Presence,
        Self::Verification,
        Self::BackupFlags,
        Self::Algorithm,
        Self::Attestation,
        Self::WellFormed,
        Self::Shapes,
        Self::Lasting,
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
            Self::CeremonyType => "ceremony type",
            Self::Origin => "origin",
            Self::UserHandle => "user handle",
            Self::BackupFlags => "backup flags",
            Self::WellFormed => "well-formed response",
            Self::Algorithm => "algorithm on offer",
            Self::Attestation => "attestation",
            Self::Lasting => "every kind of key logs in",
            Self::OneOwner => "a key has one owner",
            Self::KeyManagement => "adding and removing keys",
            Self::Options => "options",
            Self::Session => "session",
            Self::OddKeys => "odd keys work",
            Self::ShippedFlaws => "flaws of real keys",
            Self::Refusals => "refusals",
            Self::BrokenReplies => "broken replies",
            Self::Silence => "silence",
            Self::Deceit => "deceit",
        })
    }
}
