//! The clients that can lie, and the lies that only they can tell.

use serde::{Deserialize, Serialize};

/// Who carries a signature to the verifier, as far as the token can know.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Client {
    /// `pg connect`, in a TLS certificate.
    Fido2Tls,
    /// `pg connect`, by SASL.
    Sasl,
    /// `sk-soft ssh`.
    Ssh,
    /// Another program, which asks the provider for its keys and signs with one, as libpq does.
    Listing,
}

impl Client {
    /// The client, as a message names it.
    pub fn title(self) -> &'static str {
        match self {
            Self::Fido2Tls => "`sk-soft pg connect` under fido2tls",
            Self::Sasl => "`sk-soft pg connect` under SASL",
            Self::Ssh => "`sk-soft ssh`",
            Self::Listing => "a client that lists resident keys, such as a patched libpq",
        }
    }
}

/// A lie that a key cannot tell alone, because it is in what the client sends beside the signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientLie {
    /// Sign, and name, a challenge that the server never issued.
    OtherChallenge,
    /// Sign, and name, the challenge of the last honest login.
    ReusedChallenge,
    /// Send the last honest login again.
    ReplayLogin,
    /// Offer [a key that nobody registered](crate::Credential::unregistered).
    UnregisteredKey,
    /// Offer the key that the fault's [value](crate::Fault::value) names.
    OtherKey,
    /// Offer the key [as that of another application](crate::Token::for_other_application).
    OtherRp,
    /// Send no certificate.
    NoAssertion,
    /// Send a certificate with no assertion in it.
    PlainCertificate,
    /// Send half of the assertion.
    TruncatedAssertion,
}

impl ClientLie {
    /// Whether the client goes to the server without asking the key for a signature.
    pub fn is_unsigned(self) -> bool {
        matches!(self, Self::ReplayLogin | Self::NoAssertion | Self::PlainCertificate)
    }

    /// Whether no login can show both lies.
    pub(super) fn contradicts(self, other: Self) -> bool {
        use ClientLie::*;
        self.is_unsigned()
            || other.is_unsigned()
            || matches!(
                (self, other),
                (OtherChallenge | ReusedChallenge, OtherChallenge | ReusedChallenge)
                    | (UnregisteredKey | OtherKey | OtherRp, UnregisteredKey | OtherKey | OtherRp)
            )
    }
}
