//! The hmac-secret extension (CTAP 2.1, section 12.5), which carries WebAuthn's PRF. hmac-secret-mc
//! (CTAP 2.2, section 12.8) asks the same of a credential that is being made.

use sk_soft_token::{Credential, Model};
use zeroize::Zeroizing;

use crate::cbor::Fields;
use crate::pin::{PinSession, Protocol, SharedSecret};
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
    /// Checks and decrypts the extension's input. It needs the user's presence.
    pub fn read(session: &PinSession, model: &Model, input: Fields, present: bool) -> Result<Self> {
        let peer = input.required(KEY_AGREEMENT)?;
        let (encrypted, tag) = (input.required(SALT_ENC)?, input.required(SALT_AUTH)?);
        let protocol = Protocol::numbered(input.optional(PIN_UV_AUTH_PROTOCOL)?.unwrap_or(1), model)?;
        if !present {
            return Err(Status::UnsupportedOption.into());
        }
        let secret = session.agreement(protocol).agree(peer)?;
        secret.verify(encrypted, tag)?;
        let salts =
            secret.decrypt(encrypted).filter(|salts| [SALT_SIZE, 2 * SALT_SIZE].contains(&salts.len()));
        Ok(Self { salts: salts.ok_or(Status::InvalidParameter)?, secret })
    }

    /// The extension's output for `credential`.
    pub fn output(&self, credential: &Credential, verified: bool) -> Vec<u8> {
        let macs = self.salts.as_chunks().0.iter().flat_map(|salt| credential.hmac_output(verified, salt));
        self.secret.encrypt(&Zeroizing::new(macs.collect::<Vec<u8>>()))
    }
}
