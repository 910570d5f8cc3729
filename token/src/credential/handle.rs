//! Seals a non-resident key into its handle, so that the token stores nothing for it.
//!
//! A handle is the byte 01, a nonce of 12 bytes, and ChaCha20-Poly1305 of: algorithm, credProtect
//! level, a byte of bits for the largeBlobKey and the traits, half the application's hash, the
//! private key, and the credBlob. That makes 80 to 112 bytes.

use chacha20poly1305::aead::Aead as _;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit as _};
use zeroize::Zeroizing;

use super::Traits;
use crate::crypto::{Schemes, Secret};
use crate::{CoseAlgorithm, Credential, Error, Result};

/// The longest credBlob that a credential holds.
pub const MAX_BLOB_LEN: usize = 32;

const SEALED: u8 = 0x01;
const NONCE_LEN: usize = 12;
const BOUND_LEN: usize = 16;

pub(crate) const FOREIGN: Error = Error::UnknownCredential("it is cut short, or another token made it");
pub(crate) const NOT_AT_HAND: Error = Error::UnknownCredential("it is for an algorithm that OpenSSH lacks");

/// Makes the handle of `credential`. `entropy` must be this credential's alone.
pub(crate) fn seal(token_secret: &Secret, credential: &Credential, entropy: &Secret) -> Vec<u8> {
    let algorithm = CoseAlgorithm::EVERY.iter().position(|&it| it == credential.cose_algorithm());
    let algorithm = algorithm.expect("the list has every algorithm") as u8;
    let bits = u8::from(credential.has_large_blob_key) | credential.traits.bits();
    let header = [algorithm, credential.protection.into(), bits];
    let parts = [&header, &credential.rp_hash[..BOUND_LEN], &credential.key.secret().0, &credential.blob];
    let plain = Zeroizing::new(parts.concat());
    let derived = entropy.derive("handle nonce", &[&plain]);
    let nonce: &[u8; NONCE_LEN] = derived.0.first_chunk().expect("32 bytes hold 12");
    let sealed = cipher(token_secret).encrypt(nonce.into(), &plain[..]).expect("the message is short");
    [&[SEALED][..], nonce, &sealed].concat()
}

pub(crate) fn open(
    token_secret: &Secret,
    schemes: Schemes,
    id: &[u8],
    rp_hash: &[u8; 32],
) -> Result<Credential> {
    let plain = unseal(token_secret, id).ok_or(FOREIGN)?;
    let (&[algorithm, protection, bits], rest) = plain.split_first_chunk().ok_or(FOREIGN)?;
    let (bound, rest) = rest.split_first_chunk::<BOUND_LEN>().ok_or(FOREIGN)?;
    let (&secret, blob) = rest.split_first_chunk().ok_or(FOREIGN)?;
    if !rp_hash.starts_with(bound) {
        return Err(Error::WrongApplication);
    }
    let kind =
        schemes.kind(*CoseAlgorithm::EVERY.get(usize::from(algorithm)).ok_or(FOREIGN)?).ok_or(NOT_AT_HAND)?;
    Ok(Credential {
        id: id.to_vec(),
        key: kind.open(Secret(secret)).ok_or(FOREIGN)?,
        known_public_key: None,
        rp_hash: *rp_hash,
        protection: protection.try_into()?,
        blob: blob.to_vec(),
        has_large_blob_key: bits & 1 != 0,
        traits: Traits::from_bits(bits),
        account: None,
        is_unregistered: false,
    })
}

/// Whether this token has made `id`, for whichever application.
pub(crate) fn is_own(token_secret: &Secret, id: &[u8]) -> bool {
    unseal(token_secret, id).is_some()
}

fn unseal(token_secret: &Secret, id: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (nonce, sealed) = id.strip_prefix(&[SEALED])?.split_first_chunk::<NONCE_LEN>()?;
    cipher(token_secret).decrypt(nonce.into(), sealed).ok().map(Zeroizing::new)
}

fn cipher(token_secret: &Secret) -> ChaCha20Poly1305 {
    ChaCha20Poly1305::new((&token_secret.derive("handle key", &[]).0).into())
}
