//! RSA, with a private key that fits in a handle.
//!
//! The key is a seed of 28 bytes and two steps of 2. The seed gives two numbers of 1,024 bits, and
//! each step leads from one of them to the next prime. So only making a key has to search, and a
//! stored key does not depend on how any release of a library looks for primes.

use std::num::NonZeroU32;

use chacha20::ChaCha20Rng;
use crypto_bigint::{Limb, NonZero, U1024};
use crypto_primes::hazmat::SmallFactorsSieve;
use crypto_primes::{Flavor, is_prime};
use der::oid::AssociatedOid;
use rand::SeedableRng as _;
use rsa::pkcs8::EncodePublicKey as _;
use rsa::signature::{RandomizedSigner as _, SignatureEncoding as _, Signer as _};
use rsa::traits::PublicKeyParts as _;
use rsa::{BoxedUint, PrivateKey, PublicKey, pkcs1v15, pss};
use sha1::Sha1;
use sha2::digest::FixedOutputReset;
use sha2::{Digest, Sha256, Sha384, Sha512};

use super::key::Scheme;
use super::public_key::unencodable;
use super::{CoseAlgorithm, EVERY_SCHEME, KeyKind, Secret};
use crate::Result;

pub(super) const RS1: Scheme = scheme(CoseAlgorithm::Rs1, sign_pkcs1::<Sha1>);
pub(super) const RS256: Scheme = scheme(CoseAlgorithm::Rs256, sign_pkcs1::<Sha256>);
pub(super) const RS384: Scheme = scheme(CoseAlgorithm::Rs384, sign_pkcs1::<Sha384>);
pub(super) const RS512: Scheme = scheme(CoseAlgorithm::Rs512, sign_pkcs1::<Sha512>);
pub(super) const PS256: Scheme = scheme(CoseAlgorithm::Ps256, sign_pss::<Sha256>);
pub(super) const PS384: Scheme = scheme(CoseAlgorithm::Ps384, sign_pss::<Sha384>);
pub(super) const PS512: Scheme = scheme(CoseAlgorithm::Ps512, sign_pss::<Sha512>);

/// Spares each attestation the search for primes.
const FIXED_KEY: [u8; 32] = *b"sk-soft RSA attestation key \x00\xAA\x04\x7F";

const SEED_LEN: usize = 28;
const EXPONENT: u32 = 65537;
const PRIME_BITS: NonZeroU32 = NonZeroU32::new(U1024::BITS).unwrap();

const fn scheme(algorithm: CoseAlgorithm, sign: fn(&Secret, &[u8]) -> Vec<u8>) -> Scheme {
    Scheme { algorithm, generate, public_key: |key| open(key).n().to_be_bytes().into(), sign, to_der }
}

/// The key of the attestation formats that sign with RSA, and of the metadata.
pub(crate) fn fixed_rsa_key(algorithm: CoseAlgorithm) -> super::PrivateKey {
    EVERY_SCHEME
        .kind(algorithm)
        .and_then(|kind| kind.open(Secret(FIXED_KEY)))
        .expect("every scheme is at hand")
}

/// The same RSA key, which signs by another algorithm.
pub(crate) fn with_other_hash(key: &super::PrivateKey) -> super::PrivateKey {
    let other = if key.cose_algorithm() == CoseAlgorithm::Rs256 { &RS512 } else { &RS256 };
    KeyKind::Extra(other).open(key.secret().clone()).expect("only a P-256 key can fail to open")
}

fn sign_pkcs1<D: Digest + AssociatedOid>(key: &Secret, message: &[u8]) -> Vec<u8> {
    pkcs1v15::SigningKey::<D>::new(open(key)).sign(message).to_vec()
}

/// The salt is as long as the hash (RFC 8230, section 2). It is derived, so that signatures repeat.
fn sign_pss<D: Digest + FixedOutputReset>(key: &Secret, message: &[u8]) -> Vec<u8> {
    let mut salt = ChaCha20Rng::from_seed(key.derive("PSS salt", &[message]).0);
    pss::SigningKey::<D>::new(open(key)).sign_with_rng(&mut salt, message).to_vec()
}

fn generate(entropy: &Secret) -> Secret {
    (0u32..)
        .find_map(|attempt| {
            let mut key = entropy.derive("private key", &[&attempt.to_be_bytes()]);
            let steps = [step_to_prime(start(&key, 0))?, step_to_prime(start(&key, 1))?];
            key.0[SEED_LEN..].copy_from_slice(steps.map(u16::to_be_bytes).as_flattened());
            Some(key)
        })
        .expect("primes of this size are some 700 apart")
}

/// With the top two bits set, the product of two has 2,048.
fn start(key: &Secret, which: u8) -> U1024 {
    let mut seed = key.clone();
    seed.0[SEED_LEN..].fill(0);
    let mut bytes = seed.expand::<{ U1024::BYTES }>("RSA prime", &[&[which]]);
    bytes[0] |= 0xC0;
    U1024::from_be_slice(&bytes[..])
}

/// The way to the first prime that suits the exponent, unless it is too far.
fn step_to_prime(start: U1024) -> Option<u16> {
    let exponent = NonZero::<Limb>::new_unwrap(EXPONENT.into());
    let prime = SmallFactorsSieve::new(start, PRIME_BITS, false)
        .ok()?
        .find(|candidate| candidate.rem_limb(exponent) != Limb::ONE && is_prime(Flavor::Any, candidate))?;
    prime.wrapping_sub(&start).as_words()[0].try_into().ok()
}

fn open(key: &Secret) -> PrivateKey {
    let (steps, _) = key.0[SEED_LEN..].as_chunks();
    let [p, q] = [0, 1].map(|which| {
        let step = U1024::from_u16(u16::from_be_bytes(steps[usize::from(which)]));
        BoxedUint::from(start(key, which).wrapping_add(&step))
    });
    PrivateKey::from_p_q(p, q, EXPONENT.into())
        .expect("a handle's seal or a file's check vouches for the primes")
}

fn to_der(modulus: &[u8]) -> Result<Vec<u8>> {
    let key =
        PublicKey::new(BoxedUint::from_be_slice_vartime(modulus), EXPONENT.into()).map_err(unencodable)?;
    Ok(key.to_public_key_der().map_err(unencodable)?.into_vec())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::key::RSA_STRANGER;

    #[test]
    fn the_steps_of_the_fixed_keys_lead_to_primes() {
        let keys = [FIXED_KEY, RSA_STRANGER];
        let found = keys.map(|key| {
            [0, 1].map(|which| step_to_prime(start(&Secret(key), which)).unwrap().to_be_bytes()).concat()
        });
        assert_eq!(found, keys.map(|key| key[SEED_LEN..].to_vec()));
    }
}
