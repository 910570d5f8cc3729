//! Seals a non-resident key into its handle, so that the token stores nothing for it.
//!
//! A handle is the byte 01, a nonce of 12 bytes, and ChaCha20-Poly1305 of: algorithm, credProtect
//! level, whether there is a largeBlobKey, half the application's hash, the private key, and the
//! credBlob. That makes 80 to 112 bytes.

use chacha20poly1305::aead::Aead as _;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit as _};
use zeroize::Zeroizing;

use crate::crypto::Secret;
use crate::{Algorithm, Credential, Error, PrivateKey, Result};

/// The longest credBlob that a credential holds.
pub const MAX_BLOB_LEN: usize = 32;

const SEALED: u8 = 0x01;
const NONCE_LEN: usize = 12;
const BOUND_LEN: usize = 16;

pub(crate) const FOREIGN: Error = Error::UnknownCredential("it is cut short, or another token made it");

/// Makes the handle of `credential`. `entropy` must be this credential's alone.
pub(crate) fn seal(token_secret: &Secret, credential: &Credential, entropy: &Secret) -> Vec<u8> {
    let algorithm = match credential.algorithm() {
        Algorithm::Ecdsa => 0,
        Algorithm::Ed25519 => 1,
    };
    let header = [algorithm, credential.protection.into(), credential.has_large_blob_key.into()];
    let parts = [&header, &credential.rp_hash[..BOUND_LEN], &credential.key.secret().0, &credential.blob];
    let plain = Zeroizing::new(parts.concat());
    let derived = entropy.derive("handle nonce", &[&plain]);
    let nonce: &[u8; NONCE_LEN] = derived.0.first_chunk().expect("32 bytes hold 12");
    let sealed = cipher(token_secret).encrypt(nonce.into(), &plain[..]).expect("the message is short");
    [&[SEALED][..], nonce, &sealed].concat()
}

pub(crate) fn open(token_secret: &Secret, id: &[u8], rp_hash: &[u8; 32]) -> Result<Credential> {
    let (bound, credential) = unseal(token_secret, id, rp_hash).ok_or(FOREIGN)?;
    if rp_hash.starts_with(&bound) { Ok(credential) } else { Err(Error::WrongApplication) }
}

fn unseal(token_secret: &Secret, id: &[u8], rp_hash: &[u8; 32]) -> Option<([u8; BOUND_LEN], Credential)> {
    let (nonce, sealed) = id.strip_prefix(&[SEALED])?.split_first_chunk::<NONCE_LEN>()?;
    let plain = Zeroizing::new(cipher(token_secret).decrypt(nonce.into(), sealed).ok()?);
    let (&[algorithm, protection, has_large_blob_key], rest) = plain.split_first_chunk()?;
    let (&bound, rest) = rest.split_first_chunk()?;
    let (&secret, blob) = rest.split_first_chunk()?;
    let algorithm = match algorithm {
        0 => Algorithm::Ecdsa,
        1 => Algorithm::Ed25519,
        _ => return None,
    };
    let credential = Credential {
        id: id.to_vec(),
        key: PrivateKey::new(algorithm, Secret(secret))?,
        known_public_key: None,
        rp_hash: *rp_hash,
        protection: protection.try_into().ok()?,
        blob: blob.to_vec(),
        has_large_blob_key: has_large_blob_key != 0,
        account: None,
    };
    Some((bound, credential))
}

fn cipher(token_secret: &Secret) -> ChaCha20Poly1305 {
    ChaCha20Poly1305::new((&token_secret.derive("handle key", &[]).0).into())
}
