//! A key's signed answer, and the checks on it that need no key table.

use openssl::bn::BigNum;
use openssl::ecdsa::EcdsaSig;
use openssl::error::ErrorStack;
use openssl::sha::sha256;
use sk_api::abi::{USER_PRESENCE, USER_VERIFICATION};

use crate::key::{APPLICATION, Point, openssl_key};

/// The 32 bytes that tie an assertion to one login.
pub(crate) type Challenge = [u8; 32];

/// What both methods carry from the key to the server.
#[doc(hidden)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Assertion {
    pub public_key: Point,
    pub flags: u8,
    pub counter: u32,
    /// r then s, each left-padded to 32 bytes.
    pub signature: [u8; 64],
}

/// What is wrong with an assertion in itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("the challenge in the certificate is not this connection's (a replayed certificate?)")]
    Challenge,
    #[error("the user presence (UP) flag is not set")]
    NoPresence,
    #[error("the user verification (UV) flag is not set")]
    NoVerification,
    #[error("the signature does not verify")]
    Signature,
}

impl Assertion {
    /// Checks the flags, and that the signature covers them, the counter and `data`.
    pub(crate) fn check(&self, data: &[u8], require_uv: bool) -> Result<(), Flaw> {
        if self.flags & USER_PRESENCE == 0 {
            Err(Flaw::NoPresence)
        } else if require_uv && self.flags & USER_VERIFICATION == 0 {
            Err(Flaw::NoVerification)
        } else if !self.is_signed_over(data) {
            Err(Flaw::Signature)
        } else {
            Ok(())
        }
    }

    pub(crate) fn is_signed_over(&self, data: &[u8]) -> bool {
        let verdict = self.verify(data);
        // A plain "no" can leave errors in the thread's queue, where they would fail the next read
        // of some other TLS connection.
        ErrorStack::get();
        verdict.unwrap_or(false)
    }

    fn verify(&self, data: &[u8]) -> Result<bool, ErrorStack> {
        let application = sha256(APPLICATION.as_bytes());
        let signed = [&application[..], &[self.flags], &self.counter.to_be_bytes(), &sha256(data)].concat();
        let (r, s) = self.signature.split_at(32);
        let key = openssl_key(&self.public_key)?;
        EcdsaSig::from_private_components(BigNum::from_slice(r)?, BigNum::from_slice(s)?)?
            .verify(&sha256(&signed), &key)
    }
}

/// Joins a provider's r and s, which may be short or carry a sign byte. `None` if one is too large.
pub(crate) fn join_signature(r: &[u8], s: &[u8]) -> Option<[u8; 64]> {
    let mut joined = [0; 64];
    for (value, half) in [r, s].into_iter().zip(joined.chunks_mut(32)) {
        let digits = &value[value.iter().take_while(|&&byte| byte == 0).count()..];
        half[32_usize.checked_sub(digits.len())?..].copy_from_slice(digits);
    }
    Some(joined)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vectors;

    #[test]
    fn short_and_signed_values_are_brought_to_32_bytes() {
        let joined = join_signature(&[7; 31], &[&[0][..], &[0x80; 32]].concat()).unwrap();
        assert_eq!(joined[..], [&[0][..], &[7; 31], &[0x80; 32]].concat());
        assert_eq!(join_signature(&[1; 33], &[1; 32]), None);
    }

    #[test]
    fn a_zero_signature_is_refused_and_leaves_no_openssl_error_behind() {
        let public_key = vectors::bytes(&vectors::all()["public_key"]).try_into().unwrap();
        let assertion = Assertion { public_key, flags: 1, counter: 1, signature: [0; 64] };
        assert_eq!(assertion.check(b"", false), Err(Flaw::Signature));
        assert!(ErrorStack::get().errors().is_empty());
    }
}
