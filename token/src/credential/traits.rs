//! What shows in everything that a credential signs, for as long as it lives.

use serde::{Deserialize, Serialize};

use super::flags;

/// A credential's lasting properties. It is made with its profile's, and may be given more.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Traits {
    /// It sets [`flags::BE`].
    pub backup_eligible: bool,
    /// It sets [`flags::BS`].
    pub backed_up: bool,
    /// Its counter is always 0, and its signatures leave the token's alone.
    pub no_counter: bool,
}

impl Traits {
    /// Those of a key that is bound to its hardware.
    pub const NONE: Self = Self { backup_eligible: false, backed_up: false, no_counter: false };
    /// Those of a synced passkey.
    pub const SYNCED: Self = Self { backup_eligible: true, backed_up: true, no_counter: true };

    /// The traits that either has.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self::from_bits(self.bits() | other.bits())
    }

    pub(crate) fn is_none(&self) -> bool {
        *self == Self::NONE
    }

    pub(crate) fn flags(self) -> u8 {
        (if self.backup_eligible { flags::BE } else { 0 }) | if self.backed_up { flags::BS } else { 0 }
    }

    /// As a handle holds them. Bit 0 is the handle's own, and the top four are free.
    pub(super) fn bits(self) -> u8 {
        u8::from(self.backup_eligible) << 1 | u8::from(self.backed_up) << 2 | u8::from(self.no_counter) << 3
    }

    pub(super) fn from_bits(bits: u8) -> Self {
        let has = |bit: u8| bits >> bit & 1 != 0;
        Self { backup_eligible: has(1), backed_up: has(2), no_counter: has(3) }
    }
}
