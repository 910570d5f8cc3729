//! Keys and signatures. Nothing here knows of a token.

pub(crate) mod compat;
mod cose;
mod derive;
#[cfg(feature = "every-algorithm")]
mod es384;
#[cfg(feature = "every-algorithm")]
mod es512;
mod import;
mod key;
mod public_key;
#[cfg(feature = "every-algorithm")]
mod rsa;
mod signature;

pub use cose::CoseAlgorithm;
pub(crate) use derive::Secret;
#[cfg(feature = "every-algorithm")]
pub(crate) use es384::p384_with_sha256;
pub use key::PrivateKey;
pub(crate) use key::{KeyKind, Schemes};
pub(crate) use public_key::{OpensshKey, to_pem};
#[cfg(feature = "every-algorithm")]
pub(crate) use rsa::{fixed_rsa_key, with_other_hash};
pub(crate) use signature::{RShape, SShape, Shape, Signed};

#[cfg(feature = "every-algorithm")]
pub(crate) const EVERY_SCHEME: Schemes = Schemes(&[
    es384::ES384,
    es512::ES512,
    rsa::RS256,
    rsa::RS384,
    rsa::RS512,
    rsa::PS256,
    rsa::PS384,
    rsa::PS512,
    rsa::RS1,
]);
