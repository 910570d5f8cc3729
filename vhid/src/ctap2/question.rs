//! One assertion, as getAssertion and getNextAssertion both give it.

use sk_soft_token::{Challenge, Credential, Request, flags};

use super::entities;
use super::hmac_secret::Salts;
use crate::cbor::Map;
use crate::status::Result;

mod reply {
    pub const CREDENTIAL: u8 = 0x01;
    pub const AUTH_DATA: u8 = 0x02;
    pub const SIGNATURE: u8 = 0x03;
    pub const USER: u8 = 0x04;
    pub const LARGE_BLOB_KEY: u8 = 0x07;
}

/// A checked request, which any of its credentials can answer.
pub struct Question {
    pub rp_id: String,
    pub present: bool,
    pub client_data_hash: [u8; 32],
    pub verified: bool,
    /// Whether the user must choose among accounts. A lone one is told by its id (section 6.2).
    pub several: bool,
    pub salts: Option<Salts>,
    pub wants_blob: bool,
    pub wants_large_blob_key: bool,
}

impl Question {
    /// Has `credential` sign, under the faults that are active now.
    pub fn answer(&self, request: &mut Request, credential: &Credential) -> Result<Map> {
        let secrets = self.salts.as_ref().map(|salts| salts.output(credential, self.verified));
        let extensions = Map::new()
            .with_some("hmac-secret", secrets)
            .with_some("credBlob", self.wants_blob.then(|| credential.blob()))
            .into_bytes();
        let flags = flags::of_user(self.present, self.verified);
        let challenge = Challenge { client_hash: self.client_data_hash, flags, extensions: &extensions };
        let assertion = request.sign(credential, &challenge)?;

        let signer = &assertion.credential;
        // Clients refuse names that come without the UV flag, so a fault that clears it hides them too.
        let shows_names = self.several && self.verified && assertion.flags & flags::UV != 0;
        let large_blob_key = signer.large_blob_key().filter(|_| self.wants_large_blob_key);
        Ok(Map::new()
            .with(reply::CREDENTIAL, entities::descriptor(signer))
            .with(reply::AUTH_DATA, assertion.auth_data.as_slice())
            .with(reply::SIGNATURE, assertion.signature_bytes())
            .with_some(
                reply::USER,
                signer.account().map(|account| entities::user(&account.user, shows_names)),
            )
            .with_some(reply::LARGE_BLOB_KEY, large_blob_key.map(Vec::from)))
    }
}
