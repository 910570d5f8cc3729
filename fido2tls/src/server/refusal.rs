//! Why a login is refused, and how little of that the client hears.

use std::io;

use super::Method;
use super::hba::Access;
use crate::assertion::Flaw;
use crate::net::Expired;
use crate::tls::TlsError;
use crate::upstream::Setbacks;
use crate::wire::{DestinationError, Message, RoleError, WireError, sqlstate};
use crate::{Error, extension, sasl};

/// A stranger may hear this, so it leaves out the cause and the upstream's address.
const OUTAGE: &str = "PostgreSQL is unreachable behind the FIDO2 relay, or its key table is";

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
    #[error(transparent)]
    Destination(#[from] DestinationError),
    #[error("no pg_hba.conf entry for {0}")]
    NoLine(String),
    #[error("line {line} of pg_hba.conf rejects connection for {login}")]
    Rejected { line: usize, login: String },
    #[error("the connection does not use TLS")]
    NoTls,
    #[error("the client sent no certificate")]
    NoCertificate,
    #[error("the client certificate is not trusted: {0}")]
    Untrusted(&'static str),
    #[error("the client certificate is for {0:?}")]
    OtherName(String),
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
    Upstream(Setbacks),
    #[error(
        "the key was accepted, but PostgreSQL asks for SCRAM, and libpq refuses a second SASL exchange: \
         use --method fido2tls, or --allow-second-sasl if every client comes through `sk-soft pg connect`"
    )]
    SecondSasl,
    #[error("a fault closes the connection")]
    HangUp,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::Wire(error.into())
    }
}

impl Refusal {
    /// The FATAL for the client. From the start-up packet, which names the `user`, until the key is
    /// accepted, it is the same whatever is wrong with the key or the role.
    pub fn answer(&self, access: Access, user: Option<&str>) -> Message {
        let code = match (self, user) {
            (Self::KeyTable(_) | Self::Upstream(_), _) => {
                return Message::fatal(sqlstate::CANNOT_CONNECT_NOW, OUTAGE);
            }
            (Self::Rejected { login, .. }, _) => {
                let text = format!("pg_hba.conf rejects connection for {login}");
                return Message::fatal(sqlstate::INVALID_AUTHORIZATION, &text);
            }
            (Self::NoLine(_) | Self::Destination(_), _) => sqlstate::INVALID_AUTHORIZATION,
            (Self::SecondSasl, _) | (Self::Wire(WireError::Version(_)), None) => sqlstate::NOT_SUPPORTED,
            (_, Some(user)) => return vague(access, user),
            (Self::Expired(expired), None) => expired.sqlstate(),
            (_, None) => sqlstate::PROTOCOL_VIOLATION,
        };
        Message::fatal(code, &self.to_string())
    }
}

fn vague(access: Access, user: &str) -> Message {
    let name = match access {
        Access::Key(Method::Fido2Tls) => "FIDO2 TLS",
        Access::Key(Method::Fido2) => "FIDO2",
        Access::Certificate => "certificate",
        Access::Trust => "\"trust\"",
    };
    Message::fatal(
        sqlstate::INVALID_AUTHORIZATION,
        &format!("{name} authentication failed for user \"{user}\""),
    )
}
