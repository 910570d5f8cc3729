//! The PIN, as `token.json` holds it.

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::Settings;
use crate::{Error, Model, Result};

/// The tries that a PIN has when it is new or was last given right.
pub const MAX_PIN_RETRIES: u8 = 8;

/// No longer PIN fits in CTAP.
pub const MAX_PIN_BYTES: usize = 63;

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
    pub hash: [u8; 16],
    pub length: u8,
    pub retries: u8,
}

impl Pin {
    pub fn new(pin: &str, settings: &Settings, model: &Model) -> Result<Self> {
        model.require(model.takes_pin(), "PIN")?;
        let least = settings.min_pin_length;
        match u8::try_from(pin.chars().count()) {
            Ok(length) if length >= least && pin.len() <= MAX_PIN_BYTES => {
                Ok(Self { hash: Self::hash(pin.as_bytes()), length, retries: MAX_PIN_RETRIES })
            }
            _ => Err(Error::PinPolicy(format!(
                "a PIN needs at least {least} characters and at most {MAX_PIN_BYTES} bytes"
            ))),
        }
    }

    pub fn hash(pin: &[u8]) -> [u8; 16] {
        *Sha256::digest(pin).first_chunk().expect("32 bytes hold 16")
    }
}
