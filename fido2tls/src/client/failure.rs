//! Why the client end could not bring a login to the server's verdict.

use std::io;

use crate::net::Expired;
use crate::tls::TlsError;
use crate::wire::{Message, WireError, sqlstate};
use crate::{APPLICATION, Address, sasl};

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("the client broke the protocol: {0}")]
    Client(WireError),
    #[error(transparent)]
    Expired(#[from] Expired),
    #[error("{0}, while an earlier login with this key was still waiting for its touch or its server")]
    Queued(Expired),
    #[error("cannot connect to {0}: {1}")]
    Connect(Address, io::Error),
    #[error("the server does not offer TLS, which PGSSLMODE demands")]
    NoTls,
    #[error("the server answered the request for TLS with an error; it may be overloaded, or not PostgreSQL")]
    NotReady,
    #[error(
        "the server's certificate is not trusted for {host:?}: {reason} (see PGSSLMODE and PGSSLROOTCERT)"
    )]
    Untrusted { host: String, reason: &'static str },
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("no verdict from the server: {0}")]
    Server(#[from] WireError),
    #[error(transparent)]
    Sasl(#[from] sasl::Malformed),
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
    /// The FATAL for the local client, which is trusted with the cause.
    pub fn answer(&self) -> Message {
        let code = match self {
            Self::Client(_) | Self::Sasl(_) => sqlstate::PROTOCOL_VIOLATION,
            Self::Expired(expired) | Self::Queued(expired) => expired.sqlstate(),
            Self::ChannelBinding => sqlstate::NOT_SUPPORTED,
            Self::Provider(_)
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
