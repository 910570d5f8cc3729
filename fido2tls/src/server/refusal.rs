//! Why a login is refused, and how little of that the client hears.

use std::io;

use super::Method;
use crate::assertion::Flaw;
use crate::net::Expired;
use crate::tls::TlsError;
use crate::wire::{Message, RoleError, WireError, sqlstate};
use crate::{Error, extension, sasl};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Expired(#[from] Expired),
    #[error(transparent)]
    Role(#[from] RoleError),
    #[error("the connection does not use TLS")]
    NoTls,
    #[error("the client sent no certificate")]
    NoCertificate,
    #[error("the client certificate has no FIDO2 extension")]
    NoExtension,
    #[error("the FIDO2 extension is malformed: {0}")]
    Extension(#[from] extension::Malformed),
    #[error(transparent)]
    Sasl(#[from] sasl::Malformed),
    #[error(transparent)]
    Flaw(#[from] Flaw),
    #[error("the role does not exist")]
    UnknownRole,
    #[error("the key {0} is not registered to this role")]
    UnknownKey(String),
    #[error("the counter {counter} is not greater than the stored {stored} (a cloned key?)")]
    Counter { counter: u32, stored: i64 },
    #[error(transparent)]
    KeyTable(#[from] Error),
    #[error("PostgreSQL is unreachable behind the FIDO2 relay: {0}")]
    Upstream(WireError),
    #[error(
        "the key was accepted, but PostgreSQL asks for SCRAM, and libpq refuses a second SASL exchange: \
         use --method fido2tls, or --allow-second-sasl if every client comes through `sk-soft pg connect`"
    )]
    SecondSasl,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::Wire(error.into())
    }
}

impl Refusal {
    /// The FATAL for the client. From the start-up packet, which names the `user`, until the key is
    /// accepted, it is the same whatever the reason.
    pub fn answer(&self, method: Method, user: Option<&str>) -> Message {
        let code = match (self, user) {
            (Self::Upstream(_), _) => sqlstate::CONNECTION_FAILURE,
            (Self::SecondSasl, _) | (Self::Wire(WireError::Version(_)), None) => sqlstate::NOT_SUPPORTED,
            (_, Some(user)) => return vague(method, user),
            (Self::Expired(expired), None) => expired.sqlstate(),
            (_, None) => sqlstate::PROTOCOL_VIOLATION,
        };
        Message::fatal(code, &self.to_string())
    }
}

fn vague(method: Method, user: &str) -> Message {
    let name = match method {
        Method::Fido2Tls => "FIDO2 TLS",
        Method::Fido2 => "FIDO2",
    };
    Message::fatal(
        sqlstate::INVALID_AUTHORIZATION,
        &format!("{name} authentication failed for user \"{user}\""),
    )
}
