//! The PIN and its tries, which both fronts share.

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::{Error, Result, Settings, Token};

/// The tries that a PIN has when it is new or was last given right.
pub const MAX_PIN_RETRIES: u8 = 8;

const MAX_PIN_BYTES: usize = 63;

/// What may be known of a PIN without giving it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct PinState {
    /// The tries left; 0 means blocked.
    pub retries: u8,
    /// Its length in code points.
    pub length: u8,
}

/// A PIN as CTAP 2.1, section 6.5.5, stores it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pin {
    #[serde(with = "hex")]
    hash: [u8; 16],
    length: u8,
    retries: u8,
}

impl Pin {
    pub fn new(pin: &str, settings: &Settings) -> Result<Self> {
        let least = settings.min_pin_length;
        match u8::try_from(pin.chars().count()) {
            Ok(length) if length >= least && pin.len() <= MAX_PIN_BYTES => {
                Ok(Self { hash: hash(pin.as_bytes()), length, retries: MAX_PIN_RETRIES })
            }
            _ => Err(Error::PinPolicy(format!(
                "a PIN needs at least {least} characters and at most {MAX_PIN_BYTES} bytes"
            ))),
        }
    }
}

impl Token {
    /// `None` if the token has no PIN.
    pub fn pin_state(&self) -> Result<Option<PinState>> {
        Ok(self.identity()?.pin.map(|pin| PinState { retries: pin.retries, length: pin.length }))
    }

    /// Sets the PIN without asking for the old one, with all its tries, and ends a forced change.
    pub fn set_pin(&self, pin: &str) -> Result<()> {
        self.update_identity(|identity| {
            identity.pin = Some(Pin::new(pin, &identity.settings)?);
            identity.settings.force_pin_change = false;
            Ok(())
        })
    }

    /// Removes the PIN and keeps the keys.
    pub fn clear_pin(&self) -> Result<()> {
        self.update_identity(|identity| {
            identity.pin = None;
            identity.settings.force_pin_change = false;
            Ok(())
        })
    }

    /// Gives the PIN all its tries back.
    pub fn unblock_pin(&self) -> Result<()> {
        self.update_identity(|identity| {
            identity.pin.as_mut().ok_or(Error::PinNotSet)?.retries = MAX_PIN_RETRIES;
            Ok(())
        })
    }

    /// Checks a PIN. A wrong one costs a try, and the right one restores them all.
    pub fn check_pin(&self, pin: &[u8]) -> Result<()> {
        self.check_pin_hash(&hash(pin))
    }

    /// As [`check_pin`](Self::check_pin), given the first 16 bytes of the PIN's SHA-256.
    pub fn check_pin_hash(&self, hash: &[u8; 16]) -> Result<()> {
        let (folder, mut identity) = self.lock()?;
        let pin = identity.pin.as_mut().ok_or(Error::PinNotSet)?;
        if pin.retries == 0 {
            return Err(Error::PinBlocked);
        }
        let right = pin.hash == *hash;
        let retries = if right { MAX_PIN_RETRIES } else { pin.retries - 1 };
        if retries != pin.retries {
            pin.retries = retries;
            folder.write_identity(&identity)?;
        }
        match retries {
            _ if right => Ok(()),
            0 => Err(Error::PinBlocked),
            _ => Err(Error::WrongPin { retries }),
        }
    }
}

fn hash(pin: &[u8]) -> [u8; 16] {
    *Sha256::digest(pin).first_chunk().expect("32 bytes hold 16")
}
