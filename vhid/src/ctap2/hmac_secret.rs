//! The hmac-secret extension of getAssertion (CTAP 2.1, section 12.5), which carries WebAuthn's PRF.

use hmac::Mac;
use zeroize::Zeroizing;

use crate::cbor::Fields;
use crate::pin::{self, PinSession, Protocol, SharedSecret};
use crate::status::{Result, Status};

const KEY_AGREEMENT: u8 = 0x01;
const SALT_ENC: u8 = 0x02;
const SALT_AUTH: u8 = 0x03;
const PIN_UV_AUTH_PROTOCOL: u8 = 0x04;

const SALT_SIZE: usize = 32;

/// A client's one or two salts, and the keys to answer it under.
pub struct Salts {
    secret: SharedSecret,
    salts: Zeroizing<Vec<u8>>,
}

impl Salts {
    /// Checks and decrypts the extension's input, if there is one. It needs the user's presence.
    pub fn read(session: &PinSession, extensions: Fields, present: bool) -> Result<Option<Self>> {
        let Some(input) = extensions.optional::<Fields>("hmac-secret")? else { return Ok(None) };
        let peer = input.required(KEY_AGREEMENT)?;
        let (encrypted, tag) = (input.required(SALT_ENC)?, input.required(SALT_AUTH)?);
        let protocol = input.optional(PIN_UV_AUTH_PROTOCOL)?.map_or(Ok(Protocol::One), Protocol::numbered)?;
        if !present {
            return Err(Status::UnsupportedOption.into());
        }
        let secret = session.agreement(protocol).agree(peer)?;
        secret.verify(encrypted, tag)?;
        let salts =
            secret.decrypt(encrypted).filter(|salts| [SALT_SIZE, 2 * SALT_SIZE].contains(&salts.len()));
        Ok(Some(Self { salts: salts.ok_or(Status::InvalidParameter)?, secret }))
    }

    /// The extension's output for a credential whose key is `key`.
    pub fn output(&self, key: &[u8; 32]) -> Vec<u8> {
        let macs = self.salts.chunks(SALT_SIZE).flat_map(|salt| pin::hmac(key, salt).finalize().into_bytes());
        self.secret.encrypt(&Zeroizing::new(macs.collect::<Vec<u8>>()))
    }
}
