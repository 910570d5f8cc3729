//! A credential's private key, of any algorithm.
//!
//! ES384 and RS256 are reached only through a table of functions that the caller hands in. The
//! provider hands in none, so the linker leaves their code out of it whichever features are on.

use std::fmt;

use super::{Algorithm, CoseAlgorithm, PrivateKey, PublicKey, Secret};
use crate::Result;

/// An algorithm that OpenSSH lacks. As with the others, a private key is 32 bytes.
pub(crate) struct Scheme {
    pub algorithm: CoseAlgorithm,
    /// Makes a private key from entropy.
    pub generate: fn(&Secret) -> Secret,
    pub public_key: fn(&Secret) -> Vec<u8>,
    /// Signs a message, in the form that WebAuthn carries.
    pub sign: fn(&Secret, &[u8]) -> Vec<u8>,
    /// Wraps a public key as a SubjectPublicKeyInfo.
    pub to_der: fn(&[u8]) -> Result<Vec<u8>>,
}

/// The algorithms at hand: ES256, EdDSA, and these.
#[derive(Clone, Copy, Default)]
pub(crate) struct Schemes(pub &'static [Scheme]);

impl Schemes {
    /// `None` if `algorithm` is not at hand.
    pub fn kind(self, algorithm: CoseAlgorithm) -> Option<KeyKind> {
        let extra = || self.0.iter().find(|scheme| scheme.algorithm == algorithm).map(KeyKind::Extra);
        Algorithm::from_cose(algorithm).map(KeyKind::Basic).or_else(extra)
    }
}

/// An algorithm, with the code for it.
#[derive(Clone, Copy)]
pub(crate) enum KeyKind {
    Basic(Algorithm),
    Extra(&'static Scheme),
}

impl KeyKind {
    pub fn derive(self, entropy: &Secret) -> AnyKey {
        match self {
            Self::Basic(algorithm) => AnyKey::Basic(PrivateKey::derive(algorithm, entropy)),
            Self::Extra(scheme) => AnyKey::Extra(scheme, (scheme.generate)(entropy)),
        }
    }

    /// `None` if `secret` should be a P-256 scalar and is not.
    pub fn open(self, secret: Secret) -> Option<AnyKey> {
        match self {
            Self::Basic(algorithm) => PrivateKey::new(algorithm, secret).map(AnyKey::Basic),
            Self::Extra(scheme) => Some(AnyKey::Extra(scheme, secret)),
        }
    }
}

#[derive(Clone)]
pub(crate) enum AnyKey {
    Basic(PrivateKey),
    Extra(&'static Scheme, Secret),
}

impl AnyKey {
    pub fn algorithm(&self) -> CoseAlgorithm {
        match self {
            Self::Basic(key) => key.algorithm().into(),
            Self::Extra(scheme, _) => scheme.algorithm,
        }
    }

    pub fn secret(&self) -> &Secret {
        match self {
            Self::Basic(key) => key.secret(),
            Self::Extra(_, secret) => secret,
        }
    }

    /// Another key of the same algorithm: always the same one for a purpose.
    pub fn sibling(&self, purpose: &str) -> Self {
        let kind = match self {
            Self::Basic(key) => KeyKind::Basic(key.algorithm()),
            Self::Extra(scheme, _) => KeyKind::Extra(scheme),
        };
        kind.derive(&self.secret().derive(purpose, &[]))
    }

    /// Computes the point or the modulus.
    pub fn public_key(&self) -> Vec<u8> {
        match self {
            Self::Basic(key) => key.public_key().as_bytes().to_vec(),
            Self::Extra(scheme, secret) => (scheme.public_key)(secret),
        }
    }

    /// An honest signature, in the form that WebAuthn carries.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        match self {
            Self::Basic(key) => key.sign(message, Default::default()).to_vec(),
            Self::Extra(scheme, secret) => (scheme.sign)(secret, message),
        }
    }

    /// `public_key`, which must be this key's, as a SubjectPublicKeyInfo.
    pub fn to_der(&self, public_key: &[u8]) -> Result<Vec<u8>> {
        match self {
            Self::Basic(key) => PublicKey::from_bytes(key.algorithm(), public_key).to_der(),
            Self::Extra(scheme, _) => (scheme.to_der)(public_key),
        }
    }
}

impl fmt::Debug for AnyKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyKey").field("algorithm", &self.algorithm()).finish_non_exhaustive()
    }
}
