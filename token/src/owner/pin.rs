//! The PIN, its tries and those of built-in verification, which every front shares.

use super::Token;
use crate::store::Pin;
use crate::{Error, MAX_PIN_RETRIES, PinState, Result};

impl Token {
    /// `None` if the token has no PIN.
    pub fn pin_state(&self) -> Result<Option<PinState>> {
        Ok(self.identity()?.pin_state())
    }

    /// Sets the PIN without asking for the old one, with all its tries, and ends a forced change.
    pub fn set_pin(&self, pin: &str) -> Result<()> {
        self.update_identity(|identity| {
            identity.pin = Some(Pin::new(pin, &identity.settings, self.model_of(identity))?);
            identity.uv_misses = 0;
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

    /// Uses up the PIN's tries.
    #[doc(hidden)]
    pub fn block_pin(&self) -> Result<()> {
        self.update_identity(|identity| {
            identity.pin.as_mut().ok_or(Error::PinNotSet)?.retries = 0;
            Ok(())
        })
    }

    /// Uses up those of built-in verification, whatever the token poses as.
    #[doc(hidden)]
    pub fn block_uv(&self) -> Result<()> {
        self.update_identity(|identity| {
            identity.uv_misses = u8::MAX;
            Ok(())
        })
    }

    /// Gives the PIN and built-in verification all their tries back.
    pub fn unblock_pin(&self) -> Result<()> {
        self.update_identity(|identity| {
            match &mut identity.pin {
                Some(pin) => pin.retries = MAX_PIN_RETRIES,
                None if identity.uv_misses == 0 => return Err(Error::PinNotSet),
                None => {}
            }
            identity.uv_misses = 0;
            Ok(())
        })
    }

    /// Checks a PIN. A wrong one costs a try, and the right one restores them all, and those of
    /// built-in verification.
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
        let uv_misses = if right { 0 } else { identity.uv_misses };
        if (retries, uv_misses) != (pin.retries, identity.uv_misses) {
            (pin.retries, identity.uv_misses) = (retries, uv_misses);
            folder.write_identity(&identity)?;
        }
        match retries {
            _ if right => Ok(()),
            0 => Err(Error::PinBlocked),
            _ => Err(Error::WrongPin { retries }),
        }
    }

    /// Counts one try of built-in verification, as a PIN's is counted.
    pub(crate) fn count_uv(&self, matched: bool) -> Result<()> {
        let retries = self.update_identity(|identity| {
            identity.uv_misses = if matched { 0 } else { identity.uv_misses.saturating_add(1) };
            Ok(identity.uv_retries(self.model_of(identity)))
        })?;
        match retries {
            _ if matched => Ok(()),
            0 => Err(Error::UvBlocked),
            _ => Err(Error::UvFailed { retries }),
        }
    }
}
