//! PIN/UV auth protocols 1 and 2 (CTAP 2.1, sections 6.5.6 and 6.5.7).

use aes::Aes256;
use aes::cipher::block_padding::NoPadding;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use ciborium::Value;
use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use p256::PublicKey;
use p256::ecdh::EphemeralSecret;
use p256::elliptic_curve::Generate;
use p256::elliptic_curve::sec1::ToSec1Point;
use sha2::{Digest, Sha256};
use sk_soft_token::{Ctap, Model};
use zeroize::Zeroizing;

use crate::cbor::{Fields, Map};
use crate::status::{Result, Status};

const BLOCK_SIZE: usize = 16;
const COSE_EC2: u8 = 2;
const COSE_P256: u8 = 1;
const COSE_ECDH_ES_HKDF_256: i8 = -25;

/// A 32-byte key that is wiped when dropped.
pub type Key = Zeroizing<[u8; 32]>;

/// How secrets and proofs travel between client and authenticator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// One key, a zero IV and half-length MACs.
    One = 1,
    /// Separate keys, a random IV and whole MACs.
    Two = 2,
}

impl Protocol {
    /// Every protocol, the preferred one first.
    pub const ALL: [Self; 2] = [Self::Two, Self::One];

    /// Those of them that `model` has.
    pub fn of(model: &Model) -> &'static [Self] {
        if model.ctap >= Ctap::V2_1 { &Self::ALL } else { &[Self::One] }
    }

    /// The protocol that a request names.
    pub fn numbered(number: u64, model: &Model) -> Result<Self> {
        Self::of(model)
            .iter()
            .copied()
            .find(|&protocol| protocol as u64 == number)
            .ok_or(Status::InvalidParameter.into())
    }

    /// Checks that `tag` is the MAC of `message` under `key`.
    pub fn verify(self, key: &Key, message: &[u8], tag: &[u8]) -> Result<()> {
        let size = match self {
            Self::One => 16,
            Self::Two => 32,
        };
        if tag.len() == size && hmac(key, message).verify_truncated_left(tag).is_ok() {
            Ok(())
        } else {
            Err(Status::PinAuthInvalid.into())
        }
    }
}

/// HMAC-SHA-256 of `message`, ready to be finalised or compared.
pub fn hmac(key: &[u8; 32], message: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes keys of any length").chain_update(message)
}

/// The authenticator's half of the key agreement, for one protocol.
pub struct KeyAgreement {
    protocol: Protocol,
    secret: EphemeralSecret,
}

impl KeyAgreement {
    /// Makes a fresh key pair.
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, secret: EphemeralSecret::generate_from_rng(&mut rand::rng()) }
    }

    /// The public half, as a COSE key.
    pub fn public_key(&self) -> Value {
        let point = self.secret.public_key().to_sec1_point(false);
        let (x, y) = point.as_bytes()[1..].split_at(32);
        let key = Map::new().with(1, COSE_EC2).with(3, COSE_ECDH_ES_HKDF_256).with(-1, COSE_P256);
        key.with(-2, x).with(-3, y).into()
    }

    /// The keys shared with the client whose COSE key is `peer`.
    pub fn agree(&self, peer: Fields) -> Result<SharedSecret> {
        let peer = parse_public_key(peer).ok_or(Status::InvalidParameter)?;
        let shared = self.secret.diffie_hellman(&peer);
        let z = shared.raw_secret_bytes();
        let derive = |purpose: &[u8]| match self.protocol {
            Protocol::One => Key::new(Sha256::digest(z).into()),
            Protocol::Two => {
                let mut key = Key::default();
                let hkdf = Hkdf::<Sha256>::new(Some(&[0; 32]), z);
                hkdf.expand(purpose, key.as_mut()).expect("32 bytes are within HKDF's limit");
                key
            }
        };
        Ok(SharedSecret {
            protocol: self.protocol,
            mac_key: derive(b"CTAP2 HMAC key"),
            cipher_key: derive(b"CTAP2 AES key"),
        })
    }
}

fn parse_public_key(key: Fields) -> Option<PublicKey> {
    let kind: (u64, u64) = (key.required(1).ok()?, key.required(-1).ok()?);
    let (x, y): ([u8; 32], [u8; 32]) = (key.required(-2).ok()?, key.required(-3).ok()?);
    let point = PublicKey::from_sec1_bytes(&[&[0x04], x.as_slice(), &y].concat()).ok();
    point.filter(|_| kind == (COSE_EC2.into(), COSE_P256.into()))
}

/// The keys that one client and the authenticator have agreed on.
pub struct SharedSecret {
    pub protocol: Protocol,
    mac_key: Key,
    cipher_key: Key,
}

impl SharedSecret {
    /// Checks that the client made `tag` for `message`.
    pub fn verify(&self, message: &[u8], tag: &[u8]) -> Result<()> {
        self.protocol.verify(&self.mac_key, message, tag)
    }

    /// Encrypts `plaintext`, which must be whole blocks.
    pub fn encrypt(&self, plaintext: &[u8]) -> Vec<u8> {
        let (iv, sent): ([u8; BLOCK_SIZE], usize) = match self.protocol {
            Protocol::One => ([0; BLOCK_SIZE], 0),
            Protocol::Two => (rand::random(), BLOCK_SIZE),
        };
        let cipher = cbc::Encryptor::<Aes256>::new((&*self.cipher_key).into(), &iv.into());
        [&iv[..sent], &cipher.encrypt_padded_vec::<NoPadding>(plaintext)].concat()
    }

    /// Decrypts what the client sent, unless it is not whole blocks.
    pub fn decrypt(&self, ciphertext: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (iv, blocks) = match self.protocol {
            Protocol::One => (&[0; BLOCK_SIZE], ciphertext),
            Protocol::Two => ciphertext.split_first_chunk()?,
        };
        let cipher = cbc::Decryptor::<Aes256>::new((&*self.cipher_key).into(), iv.into());
        cipher.decrypt_padded_vec::<NoPadding>(blocks).ok().map(Zeroizing::new)
    }
}
