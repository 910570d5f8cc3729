//! Keys and signatures. Nothing here knows of a token.

pub mod attestation;
mod derive;
mod import;
mod key;
mod signature;

pub(crate) use derive::Secret;
pub use key::{Algorithm, PrivateKey, PublicKey};
pub use signature::Signature;
pub(crate) use signature::{RShape, SShape, Shape};
