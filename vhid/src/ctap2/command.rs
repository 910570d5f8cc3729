//! The byte that names each command.

pub const MAKE_CREDENTIAL: u8 = 0x01;
pub const GET_ASSERTION: u8 = 0x02;
/// The one command that is no request to the token.
pub const GET_INFO: u8 = 0x04;
pub const CLIENT_PIN: u8 = 0x06;
pub const RESET: u8 = 0x07;
pub const GET_NEXT_ASSERTION: u8 = 0x08;
pub const BIO_ENROLLMENT: u8 = 0x09;
pub const CREDENTIAL_MANAGEMENT: u8 = 0x0A;
pub const SELECTION: u8 = 0x0B;
pub const LARGE_BLOBS: u8 = 0x0C;
pub const CONFIG: u8 = 0x0D;
pub const BIO_ENROLLMENT_PREVIEW: u8 = 0x40;
pub const CREDENTIAL_MANAGEMENT_PREVIEW: u8 = 0x41;
