//! OpenSSH's sk-provider C types, and a safe loader for any provider.
//!
//! [`abi`] declares the interface once, for those who implement it and those who call it.
//! [`Provider`] calls it.

pub mod abi;
mod loader;

pub use loader::{Error, Provider, ResidentKey, SignRequest, Signature};
