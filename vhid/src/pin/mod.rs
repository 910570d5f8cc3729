//! The part of user verification that is lost with the power: agreed keys, the live token, and the
//! run of wrong PINs. The PIN itself and its tries are the token's.

mod auth_token;
mod protocol;

use std::cell::OnceCell;
use std::time::Instant;

use sk_soft_token::{Error as TokenError, MAX_PIN_RETRIES, PinState, Token};

pub use self::auth_token::{AuthToken, Proof, permission};
#[cfg(test)]
pub use self::protocol::hmac;
pub use self::protocol::{KeyAgreement, Protocol, SharedSecret};
use crate::status::{Result, Status};

/// After this many wrong PINs in a row, no more are tried until a power cycle.
const MAX_MISSES: u8 = 3;

/// See the module.
#[derive(Default)]
pub struct PinSession {
    agreements: [OnceCell<KeyAgreement>; Protocol::ALL.len()],
    /// Issuing a token voids the one before it.
    pub auth_token: Option<AuthToken>,
    misses: u8,
}

impl PinSession {
    /// The authenticator's key for `protocol`, made at first use.
    pub fn agreement(&self, protocol: Protocol) -> &KeyAgreement {
        self.agreements[protocol as usize - 1].get_or_init(|| KeyAgreement::new(protocol))
    }

    /// The live token, if `proof` over `message` is its own and it has one of `permissions`.
    pub fn authorise(
        &mut self,
        proof: Proof,
        message: &[u8],
        permissions: u64,
        now: Instant,
    ) -> Result<&mut AuthToken> {
        let token = self.auth_token.as_mut().ok_or(Status::PinAuthInvalid)?;
        token.check(proof, message, permissions, now)?;
        Ok(token)
    }

    /// When the live token expires.
    pub fn expiry(&self) -> Option<Instant> {
        self.auth_token.as_ref().map(AuthToken::expiry)
    }

    /// Uses the live token up, as a touch does.
    pub fn spend(&mut self) {
        if let Some(token) = &mut self.auth_token {
            token.spend();
        }
    }

    /// Whether PINs are refused until a power cycle. Tries restored from outside lift that too.
    pub fn needs_power_cycle(&self, pin: PinState) -> bool {
        self.misses >= MAX_MISSES && pin.retries < MAX_PIN_RETRIES
    }

    /// Fails unless there is a PIN that may be tried now.
    pub fn check_may_try(&mut self, token: &Token) -> Result<()> {
        match token.pin_state()?.ok_or(Status::PinNotSet)? {
            PinState { retries: 0, .. } => return Err(Status::PinBlocked.into()),
            PinState { retries: MAX_PIN_RETRIES, .. } => self.misses = 0,
            pin if self.needs_power_cycle(pin) => return Err(Status::PinAuthBlocked.into()),
            _ => {}
        }
        Ok(())
    }

    /// Tries the PIN whose hash the client has encrypted, and returns that hash if it is right.
    pub fn try_pin(&mut self, token: &Token, secret: &SharedSecret, encrypted: &[u8]) -> Result<[u8; 16]> {
        let hash = secret.decrypt(encrypted).and_then(|hash| hash.as_slice().try_into().ok());
        // What does not decrypt to a hash is a wrong PIN like any other. No known PIN hashes to zeros.
        let hash = hash.unwrap_or([0; 16]);
        let Err(error) = token.check_pin_hash(&hash) else {
            self.misses = 0;
            return Ok(hash);
        };
        self.agreements[secret.protocol as usize - 1].take();
        if matches!(error, TokenError::WrongPin { .. }) {
            self.misses += 1;
            if self.misses >= MAX_MISSES {
                return Err(Status::PinAuthBlocked.into());
            }
        }
        Err(error.into())
    }
}
