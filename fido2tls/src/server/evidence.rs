//! Gets the assertion from a client, by either method.

use openssl::rand::rand_bytes;
use openssl::x509::X509Ref;

use super::refusal::Refusal;
use crate::assertion::{Assertion, Challenge, Flaw};
use crate::extension::Extension;
use crate::key::Point;
use crate::net::Stream;
use crate::sasl::{self, Demand};
use crate::tls::{self, TlsError};
use crate::wire::{AuthRequest, Message, WireError, tag};

/// An assertion that is yet to be checked, and the data that it must be signed over.
#[derive(Debug)]
pub(crate) struct Evidence {
    pub assertion: Assertion,
    pub data: Vec<u8>,
}

impl Evidence {
    /// The certificate's own dates and signature are not looked at: the challenge shows that it is
    /// fresh, and the handshake that the client holds its key.
    pub fn in_certificate(certificate: &X509Ref, challenge: &Challenge) -> Result<Self, Refusal> {
        let extension = Extension::decode(&tls::extension_value(certificate).ok_or(Refusal::NoExtension)?)?;
        if extension.challenge != *challenge {
            return Err(Flaw::Challenge.into());
        }
        Ok(Self { assertion: extension.assertion, data: challenge.to_vec() })
    }

    /// Challenges any [`claimed_key`] without a look at the key table, so that the course of the
    /// exchange cannot tell a stranger which roles and keys exist. A `wrong_size` cuts the challenge
    /// that is sent, or adds zeros to it.
    pub async fn by_sasl(
        client: &mut Stream,
        public_key: Point,
        require_uv: bool,
        wrong_size: Option<u16>,
    ) -> Result<Self, Refusal> {
        let mut demand = Demand { challenge: [0; 32], presence: true, verification: require_uv };
        rand_bytes(&mut demand.challenge).map_err(TlsError::from)?;
        let payload = wrong_size.map_or_else(|| demand.encode(), |size| demand.encode_resized(size.into()));
        let response = ask(client, AuthRequest::SaslContinue(&payload)).await?;
        Ok(Self { assertion: sasl::decode_response(public_key, &response)?, data: demand.data() })
    }
}

/// Starts the SASL exchange.
pub(crate) async fn claimed_key(client: &mut Stream) -> Result<Point, Refusal> {
    Ok(sasl::decode_initial(&ask(client, AuthRequest::Sasl(vec![sasl::MECHANISM])).await?)?)
}

async fn ask(client: &mut Stream, request: AuthRequest<'_>) -> Result<Vec<u8>, WireError> {
    Message::from(request).write(client).await?;
    match Message::read(client, sasl::MESSAGE_LIMIT).await? {
        Message { tag: tag::SASL_RESPONSE, body } => Ok(body),
        other => Err(WireError::Unexpected(other.tag)),
    }
}
