//! Key pairs, and the forms in which public keys are shown.

use std::fmt;

use p256::elliptic_curve::sec1::ToSec1Point as _;
use p256::pkcs8::EncodePublicKey as _;
use serde::{Deserialize, Serialize};
use ssh_key::private::{self, KeypairData};
use ssh_key::public::{EcdsaPublicKey, Ed25519PublicKey, KeyData, SkEcdsaSha2NistP256, SkEd25519};
use x509_cert::der::pem::{self, LineEnding};

use super::{CoseAlgorithm, Secret};
use crate::{Error, Result};

/// A signature algorithm that OpenSSH knows. [`CoseAlgorithm`] has the others too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Algorithm {
    /// ECDSA on P-256 with SHA-256 (ES256).
    #[default]
    Ecdsa,
    /// Ed25519 (EdDSA).
    Ed25519,
}

impl Algorithm {
    /// `None` for an algorithm that OpenSSH lacks.
    pub fn from_cose(algorithm: CoseAlgorithm) -> Option<Self> {
        [Self::Ecdsa, Self::Ed25519].into_iter().find(|&it| algorithm == it.into())
    }
}

impl From<Algorithm> for CoseAlgorithm {
    fn from(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Ecdsa => Self::Es256,
            Algorithm::Ed25519 => Self::Ed25519,
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ecdsa => "ecdsa",
            Self::Ed25519 => "ed25519",
        })
    }
}

/// A private key.
#[derive(Clone)]
pub struct PrivateKey {
    algorithm: Algorithm,
    /// A P-256 scalar in range, or an Ed25519 seed.
    secret: Secret,
}

impl PrivateKey {
    /// `None` if `secret` is no P-256 scalar.
    pub(crate) fn new(algorithm: Algorithm, secret: Secret) -> Option<Self> {
        let valid = algorithm == Algorithm::Ed25519 || p256::SecretKey::from_slice(&secret.0).is_ok();
        valid.then_some(Self { algorithm, secret })
    }

    pub(crate) fn derive(algorithm: Algorithm, from: &Secret) -> Self {
        (0u32..)
            .find_map(|attempt| Self::new(algorithm, from.derive("private key", &[&attempt.to_be_bytes()])))
            .expect("all but 1 in 2^32 attempts give a scalar")
    }

    /// The key's algorithm.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Computes the public half.
    pub fn public_key(&self) -> PublicKey {
        match self.algorithm {
            Algorithm::Ecdsa => {
                let key = p256::ecdsa::SigningKey::from(self.scalar());
                PublicKey::Ecdsa(key.verifying_key().as_affine().to_uncompressed_point().into())
            }
            Algorithm::Ed25519 => PublicKey::Ed25519(self.ed25519().verifying_key().to_bytes()),
        }
    }

    pub(crate) fn secret(&self) -> &Secret {
        &self.secret
    }

    pub(crate) fn scalar(&self) -> p256::NonZeroScalar {
        p256::NonZeroScalar::try_from(&self.secret.0[..]).expect("checked when the key was made")
    }

    pub(crate) fn ed25519(&self) -> ed25519_dalek::SigningKey {
        ed25519_dalek::SigningKey::from_bytes(&self.secret.0)
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PrivateKey").field("algorithm", &self.algorithm).finish_non_exhaustive()
    }
}

/// A public key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PublicKey {
    /// The uncompressed P-256 point: 04, x, y.
    Ecdsa([u8; 65]),
    /// The compressed Edwards point.
    Ed25519([u8; 32]),
}

impl PublicKey {
    pub(crate) fn from_bytes(algorithm: Algorithm, bytes: &[u8]) -> Self {
        let key = match algorithm {
            Algorithm::Ecdsa => bytes.try_into().map(Self::Ecdsa),
            Algorithm::Ed25519 => bytes.try_into().map(Self::Ed25519),
        };
        key.expect("a stored key's length is checked when it is read")
    }

    /// The point: 65 bytes, or 32 for Ed25519.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Ecdsa(point) => point,
            Self::Ed25519(point) => point,
        }
    }

    /// The key's line for `authorized_keys`, as a security key of `application`, with no comment.
    pub fn to_openssh(&self, application: &str) -> Result<String> {
        ssh_key::PublicKey::from(self.openssh_data(application)?).to_openssh().map_err(unencodable)
    }

    fn openssh_data(&self, application: &str) -> Result<KeyData> {
        Ok(match self {
            Self::Ecdsa(point) => match EcdsaPublicKey::from_sec1_bytes(point).map_err(unencodable)? {
                EcdsaPublicKey::NistP256(point) => {
                    KeyData::SkEcdsaSha2NistP256(SkEcdsaSha2NistP256::new(point, application))
                }
                _ => return Err(unencodable("it is not on P-256")),
            },
            Self::Ed25519(point) => KeyData::SkEd25519(SkEd25519::new(Ed25519PublicKey(*point), application)),
        })
    }

    /// OpenSSH's private key file for a security key, which holds its `handle` and the `flags` to sign with.
    pub(crate) fn to_openssh_private(&self, application: &str, flags: u8, handle: &[u8]) -> Result<String> {
        let pair = match self.openssh_data(application)? {
            KeyData::SkEd25519(public) => {
                private::SkEd25519::new(public, flags, handle).map(KeypairData::from)
            }
            KeyData::SkEcdsaSha2NistP256(public) => {
                private::SkEcdsaSha2NistP256::new(public, flags, handle).map(KeypairData::from)
            }
            _ => return Err(unencodable("it is no security key")),
        };
        let file =
            pair.and_then(|pair| ssh_key::PrivateKey::new(pair, "")?.to_openssh(ssh_key::LineEnding::LF));
        Ok(file.map_err(unencodable)?.to_string())
    }

    /// The key as a SubjectPublicKeyInfo in PEM.
    pub fn to_pem(&self) -> Result<String> {
        to_pem("PUBLIC KEY", &self.to_der()?)
    }

    pub(super) fn to_der(&self) -> Result<Vec<u8>> {
        let der = match self {
            Self::Ecdsa(point) => {
                p256::PublicKey::from_sec1_bytes(point).map_err(unencodable)?.to_public_key_der()
            }
            Self::Ed25519(point) => {
                ed25519_dalek::VerifyingKey::from_bytes(point).map_err(unencodable)?.to_public_key_der()
            }
        };
        Ok(der.map_err(unencodable)?.into_vec())
    }

    /// The key as a COSE_Key, in the key order of CTAP's canonical CBOR.
    pub fn to_cose(&self) -> ciborium::Value {
        match self {
            Self::Ecdsa(point) => CoseAlgorithm::Es256.cose_key(point),
            Self::Ed25519(point) => CoseAlgorithm::Ed25519.cose_key(point),
        }
    }
}

pub(crate) fn to_pem(label: &str, der: &[u8]) -> Result<String> {
    pem::encode_string(label, LineEnding::LF, der).map_err(unencodable)
}

pub(super) fn unencodable(cause: impl fmt::Display) -> Error {
    Error::Invalid(format!("cannot encode the public key: {cause}"))
}
