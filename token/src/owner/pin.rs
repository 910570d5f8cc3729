//! The PIN and its tries, which every front shares.

use super::Token;
use crate::store::Pin;
use crate::{Error, MAX_PIN_RETRIES, PinState, Result};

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
        self.check_pin_hash(&Pin::hash(pin))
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
