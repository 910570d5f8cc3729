//! The large-blob array (CTAP 2.1, section 6.10): a client's CBOR, then half of its SHA-256.

use sha2::{Digest as _, Sha256};

use super::Token;
use crate::{Result, store};

/// The size of the largest array, with its checksum.
pub const CAPACITY: usize = 4096;
/// The size of the checksum.
pub const CHECKSUM_LEN: usize = 16;

/// `array` with its checksum, as the token stores it.
pub fn seal(array: &[u8]) -> Vec<u8> {
    [array, &Sha256::digest(array)[..CHECKSUM_LEN]].concat()
}

/// The array in `serialised`, if its checksum is right.
pub fn open(serialised: &[u8]) -> Option<&[u8]> {
    let (array, checksum) = serialised.split_last_chunk::<CHECKSUM_LEN>()?;
    Sha256::digest(array).starts_with(checksum).then_some(array)
}

/// What a key holds until something is stored: an array of nothing.
pub fn empty() -> Vec<u8> {
    seal(&[0x80])
}

impl Token {
    /// The serialised large-blob array; `None` until one is stored.
    pub fn large_blob(&self) -> Result<Option<Vec<u8>>> {
        self.identity()?;
        store::read_large_blob(self.home())
    }

    /// Stores what `change` makes of the array, with no other write between, and says whether it gave one.
    /// The token is locked meanwhile, so `change` must not call it.
    pub fn update_large_blob(&self, change: impl FnOnce(Option<Vec<u8>>) -> Option<Vec<u8>>) -> Result<bool> {
        let (folder, _) = self.lock()?;
        let changed = change(store::read_large_blob(self.home())?);
        changed.map_or(Ok(false), |array| folder.write_large_blob(&array).map(|()| true))
    }

    /// Replaces the serialised large-blob array.
    pub fn set_large_blob(&self, data: &[u8]) -> Result<()> {
        self.lock()?.0.write_large_blob(data)
    }
}
