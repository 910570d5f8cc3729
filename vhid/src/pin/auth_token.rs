//! The pinUvAuthToken (CTAP 2.1, section 6.5.2.1): a short-lived key that stands for a verified user.

use std::time::{Duration, Instant};

use sk_soft_token::Model;

use super::protocol::{Key, Protocol};
use crate::cbor::Fields;
use crate::status::{Result, Status};

/// A token lapses if it is not used this soon.
const FIRST_USE_LIMIT: Duration = Duration::from_secs(30);
const LIFETIME: Duration = Duration::from_secs(600);

/// What a token can allow, as bits.
pub mod permission {
    pub const MAKE_CREDENTIAL: u64 = 0x01;
    pub const GET_ASSERTION: u64 = 0x02;
    pub const CREDENTIAL_MANAGEMENT: u64 = 0x04;
    pub const BIO_ENROLLMENT: u64 = 0x08;
    pub const LARGE_BLOB_WRITE: u64 = 0x10;
    pub const CONFIG: u64 = 0x20;
    /// Not on the wire. CTAP 2.0 had no permissions, and its tokens worked on command 0x41.
    pub const PREVIEW_MANAGEMENT: u64 = 1 << 63;
}

/// A request's claim to hold the token: its pinUvAuthParam and pinUvAuthProtocol.
#[derive(Clone, Copy)]
pub struct Proof<'a> {
    protocol: Protocol,
    tag: &'a [u8],
}

impl<'a> Proof<'a> {
    /// Reads the proof, if `params` has one, from the keys that the command gives it.
    pub fn read(params: Fields<'a>, tag_key: u8, protocol_key: u8, model: &Model) -> Result<Option<Self>> {
        let Some(tag) = params.optional(tag_key)? else { return Ok(None) };
        Ok(Some(Self { protocol: Protocol::numbered(params.required(protocol_key)?, model)?, tag }))
    }
}

/// The one live token.
pub struct AuthToken {
    key: Key,
    protocol: Protocol,
    permissions: u64,
    rp_id_hash: Option<[u8; 32]>,
    issued: Instant,
    used: bool,
}

impl AuthToken {
    /// Makes a fresh token, bound to one relying party if `rp_id_hash` is given.
    pub fn new(protocol: Protocol, permissions: u64, rp_id_hash: Option<[u8; 32]>, now: Instant) -> Self {
        Self { key: Key::new(rand::random()), protocol, permissions, rp_id_hash, issued: now, used: false }
    }

    /// The secret that the client is given.
    pub fn key(&self) -> &[u8] {
        self.key.as_slice()
    }

    /// The last moment at which it works.
    pub fn expiry(&self) -> Instant {
        self.issued + if self.used { LIFETIME } else { FIRST_USE_LIMIT }
    }

    /// Checks only that `proof` is this token's over `message`. In CTAP 2.0 a token is good for
    /// anything, any number of times, until the power goes or the PIN changes.
    pub fn check_key(&self, proof: Proof, message: &[u8]) -> Result<()> {
        self.protocol.verify(&self.key, message, proof.tag)
    }

    /// Checks that `proof` is this token's over `message`, and that it has one of `permissions`.
    pub fn check(&mut self, proof: Proof, message: &[u8], permissions: u64, now: Instant) -> Result<()> {
        if now > self.expiry() || proof.protocol != self.protocol || self.permissions & permissions == 0 {
            return Err(Status::PinAuthInvalid.into());
        }
        self.check_key(proof, message)?;
        self.used = true;
        Ok(())
    }

    /// Checks that the token reaches one relying party, or all of them if `rp_id_hash` is `None`.
    pub fn check_scope(&self, rp_id_hash: Option<&[u8; 32]>) -> Result<()> {
        match &self.rp_id_hash {
            Some(bound) if Some(bound) != rp_id_hash => Err(Status::PinAuthInvalid.into()),
            _ => Ok(()),
        }
    }

    /// Ties the token to a relying party, which fails if it already has another.
    pub fn bind(&mut self, rp_id_hash: &[u8; 32]) -> Result<()> {
        self.check_scope(Some(rp_id_hash))?;
        self.rp_id_hash = Some(*rp_id_hash);
        Ok(())
    }

    /// A touch uses the token up, except for the large blob that clients write after an assertion.
    pub fn spend(&mut self) {
        self.permissions &= permission::LARGE_BLOB_WRITE;
    }
}
