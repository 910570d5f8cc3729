//! Why the client end could not bring a login to the server's verdict.

use std::io;

use crate::libpq::DialError;
use crate::net::Expired;
use crate::wire::{Message, WireError, sqlstate};
use crate::{APPLICATION, sasl};

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("the client broke the protocol: {0}")]
    Client(WireError),
    #[error(transparent)]
    Expired(#[from] Expired),
    #[error("{0}, while an earlier login with this key was still waiting for its touch or its server")]
    Queued(Expired),
    #[error("the server did not answer: {0}")]
    Silent(Expired),
    #[error(transparent)]
    Dial(#[from] DialError),
    #[error("{}", .0.field(b'M').unwrap_or_default())]
    Refused(Message),
    #[error("the server refused the client certificate in the TLS handshake: {0}")]
    CertificateRefused(String),
    #[error("require_auth is not met: {0}")]
    Method(String),
    #[error("no answer from the server: {0}")]
    Gone(WireError),
    #[error("no verdict from the server: {0}")]
    Server(#[from] WireError),
    #[error(transparent)]
    Sasl(#[from] sasl::Malformed),
    #[error("the server ended the SASL exchange with success before the key had signed")]
    EarlySuccess,
    #[error("the server insists on SCRAM channel binding, which cannot work through a relay")]
    ChannelBinding,
    #[error("the security key failed: {0}")]
    Provider(#[from] sk_api::Error),
    #[error("the security key wants its PIN, and PGFIDO2PIN is {0}")]
    Pin(&'static str),
    #[error("the security key has no resident ECDSA key for {APPLICATION:?}; `sk-soft key add` makes one")]
    NoKey,
    #[error("the security key does not hold {0}, the key in PGSSHSKKEY")]
    NoSuchKey(String),
    #[error("the provider's signature is too long for P-256")]
    Signature,
    #[error("{0}")]
    Prompter(String),
    #[error("cannot sign: {0}")]
    System(io::Error),
}

impl Failure {
    /// Whether the server turned down the way of connecting, and so looked at no proof. The file's name
    /// is the one part of that message which is the same in every language.
    pub fn is_by_hba(&self) -> bool {
        let Self::Refused(error) = self else { return false };
        error.field(b'M').is_some_and(|text| text.contains("pg_hba.conf") && !text.contains("FIDO2"))
    }

    pub fn is_outage(&self) -> bool {
        match self {
            Self::Dial(error) => error.is_outage(),
            Self::Refused(error) => error.is_outage(),
            _ => matches!(self, Self::Silent(_) | Self::Gone(_)),
        }
    }

    /// The FATAL for the local client, which is trusted with the cause.
    pub fn answer(&self) -> Message {
        let code = match self {
            Self::Refused(error) => return error.clone(),
            _ if self.is_outage() => sqlstate::CANNOT_CONNECT_NOW,
            Self::Client(_) | Self::Sasl(_) | Self::EarlySuccess => sqlstate::PROTOCOL_VIOLATION,
            Self::Expired(expired) | Self::Queued(expired) => expired.sqlstate(),
            Self::ChannelBinding => sqlstate::NOT_SUPPORTED,
            Self::Provider(_)
            | Self::Method(_)
            | Self::CertificateRefused(_)
            | Self::Pin(_)
            | Self::NoKey
            | Self::NoSuchKey(_)
            | Self::Signature
            | Self::Prompter(_) => sqlstate::INVALID_AUTHORIZATION,
            _ => sqlstate::CONNECTION_FAILURE,
        };
        Message::fatal(code, &format!("sk-soft pg connect: {self}"))
    }
}

/// The failure of each attempt that a login made. There is at least one.
pub(super) struct Failures(pub Vec<Failure>);

impl<F: Into<Failure>> From<F> for Failures {
    fn from(failure: F) -> Self {
        Self(vec![failure.into()])
    }
}

impl Failures {
    /// The FATAL that says the most, with the others as its detail: the first that is about this login,
    /// before one about the way of connecting, before an outage.
    pub fn answer(&self) -> Option<Message> {
        let rank = |failure: &&Failure| {
            let is_about_way =
                failure.is_by_hba() || matches!(failure, Failure::Dial(DialError::NoTls | DialError::Tls(_)));
            (failure.is_outage(), is_about_way)
        };
        let chief = self.0.iter().min_by_key(rank)?;
        let others = self.0.iter().map(Failure::to_string).filter(|text| *text != chief.to_string());
        Some(
            others
                .fold(chief.answer(), |answer, text| answer.with_detail(&format!("Another attempt: {text}"))),
        )
    }
}
