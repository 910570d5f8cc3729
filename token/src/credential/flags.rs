//! Bits of the flags byte in authenticator data (WebAuthn Level 3, section 6.1).

/// The user is present.
pub const UP: u8 = 0x01;
/// The user is verified.
pub const UV: u8 = 0x04;
/// The credential may be backed up.
pub const BE: u8 = 0x08;
/// The credential is backed up.
pub const BS: u8 = 0x10;
/// The two bits that have no meaning yet.
pub(crate) const RESERVED: u8 = 0x22;
/// Attested credential data follows.
pub const AT: u8 = 0x40;
/// Extension data follows.
pub const ED: u8 = 0x80;

/// The honest [`UP`] and [`UV`] of a request.
pub fn of_user(present: bool, verified: bool) -> u8 {
    (if present { UP } else { 0 }) | if verified { UV } else { 0 }
}

/// `flags`, with [`ED`] added if there are extensions.
pub(crate) fn announcing(flags: u8, extensions: &[u8]) -> u8 {
    if extensions.is_empty() { flags } else { flags | ED }
}
