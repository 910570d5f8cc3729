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
    /// `sk-soft webauthn create` and `get`.
    Webauthn,
    /// `sk-soft webauthn sshsig`.
    Sshsig,
    /// `sk-soft agent`.
    #[doc(hidden)]
    Agent,
    /// `sk-soft agent --webauthn`.
    #[doc(hidden)]
    #[serde(rename = "agent-webauthn")]
    AgentWebauthn,
    /// `pg serve`, which lies the other way: to a client.
    #[doc(hidden)]
    Server,
}

impl Client {
    /// The client, as a message names it.
    pub fn title(self) -> &'static str {
        match self {
            Self::Fido2Tls => "`sk-soft pg connect` under fido2tls",
            Self::Sasl => "`sk-soft pg connect` under SASL",
            Self::Ssh => "`sk-soft ssh`",
            Self::Listing => "a client that lists resident keys, such as a patched libpq",
            Self::Webauthn => "`sk-soft webauthn create` or `get`",
            Self::Sshsig => "`sk-soft webauthn sshsig`",
            Self::Agent => "`sk-soft agent`",
            Self::AgentWebauthn => "`sk-soft agent --webauthn`",
            Self::Server => "`sk-soft pg serve` or `pg sandbox`",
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
    /// Name the other ceremony in the client data.
    WrongType,
    /// Sign, and name, an empty challenge.
    EmptyChallenge,
    /// Write the challenge with base64's padding.
    PaddedChallenge,
    /// Name the origin that the fault's [value](crate::Fault::value) gives or describes.
    Origin,
    /// Say that the page is in another site's frame.
    CrossOrigin,
    /// Name that site too.
    TopOrigin,
    /// Say nothing of frames.
    NoCrossOriginMember,
    /// Add a member to the client data.
    ExtraClientData,
    /// Sort the client data's members.
    ClientDataOrder,
    /// Escape the client data's slashes.
    EscapedSlash,
    /// Start the client data with a byte-order mark.
    Bom,
    /// Send another user's handle.
    WrongUserHandle,
    /// Leave the user handle out.
    NoUserHandle,
    /// Send null for the user handle.
    NullUserHandle,
    /// Send a user handle of no bytes.
    EmptyUserHandle,
    /// Send an id that is not the credential's.
    IdMismatch,
    /// Send a type other than `public-key`.
    WrongCredentialType,
    /// Send the result of an extension that was not asked for.
    UnaskedExtension,
    /// Name a transport that does not exist.
    UnknownTransport,
    /// Name no transports.
    NoTransports,
    /// Send an ECDSA signature as r and s alone.
    #[doc(hidden)]
    RawSignature,
    /// Send it with a length in the long form.
    #[doc(hidden)]
    LooseSignature,
    /// Send a `publicKey` that is not the credential's.
    #[doc(hidden)]
    OtherPublicKey,
    /// Do the fault's [damage](crate::Fault::damage) to a message.
    #[doc(hidden)]
    Damage,
}

impl ClientLie {
    /// Whether the client goes to the server without asking the key for a signature.
    pub fn is_unsigned(self) -> bool {
        matches!(self, Self::ReplayLogin | Self::NoAssertion | Self::PlainCertificate)
    }

    /// Whether no login can show both lies, given that their faults differ.
    pub(super) fn contradicts(self, other: Self) -> bool {
        self == other && self != Self::Damage
            || self.is_unsigned()
            || other.is_unsigned()
            || self.part().is_some_and(|it| Some(it) == other.part())
    }

    /// The part of a login that it replaces, if other lies replace that too.
    fn part(self) -> Option<&'static str> {
        use ClientLie::*;
        Some(match self {
            OtherChallenge | ReusedChallenge | EmptyChallenge | PaddedChallenge => "challenge",
            UnregisteredKey | OtherKey | OtherRp => "key",
            CrossOrigin | TopOrigin | NoCrossOriginMember => "frame",
            WrongUserHandle | NoUserHandle | NullUserHandle | EmptyUserHandle => "user handle",
            UnknownTransport | NoTransports => "transports",
            RawSignature | LooseSignature => "signature",
            _ => return None,
        })
    }
}
