//! Bits of the flags byte in authenticator data (WebAuthn Level 3, section 6.1).

/// The user is present.
pub const UP: u8 = 0x01;
/// The user is verified.
pub const UV: u8 = 0x04;
/// Attested credential data follows.
pub const AT: u8 = 0x40;
/// Extension data follows.
pub const ED: u8 = 0x80;

/// `flags`, with [`ED`] added if there are extensions.
pub(crate) fn announcing(flags: u8, extensions: &[u8]) -> u8 {
    if extensions.is_empty() { flags } else { flags | ED }
}
