//! Keys and signatures. Nothing here knows of a token.

mod any_key;
pub mod attestation;
mod cose;
mod derive;
#[cfg(feature = "every-algorithm")]
mod es384;
mod import;
mod key;
#[cfg(feature = "every-algorithm")]
mod rs256;
mod signature;

pub(crate) use any_key::{AnyKey, Schemes};
pub use cose::CoseAlgorithm;
pub(crate) use derive::Secret;
pub(crate) use key::to_pem;
pub use key::{Algorithm, PrivateKey, PublicKey};
pub use signature::Signature;
pub(crate) use signature::{RShape, SShape, Shape};

#[cfg(feature = "every-algorithm")]
pub(crate) const EVERY_SCHEME: Schemes = Schemes(&[es384::ES384, rs256::RS256]);
