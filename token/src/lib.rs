//! A FIDO2 authenticator made of files, which lies on request.
//!
//! A [`Token`] is a folder. It holds the credentials, the counter, the PIN, the stored [`Fault`]s
//! and a journal of what it was asked. The provider and the device are thin fronts that turn their
//! callers' messages into a [`Request`], so a fault is written once and works on both.
//!
//! Tests in Rust start from [`TestToken`].

// Each module uses only those above it.
mod error;

pub mod text;

pub mod cbor;

mod crypto;

mod attest;

mod credential;

mod profile;

#[cfg(feature = "every-algorithm")]
#[doc(hidden)]
pub mod metadata;

mod fault;

#[doc(hidden)]
pub mod damage;

pub mod environment;

mod store;

mod owner;

mod request;

mod testing;

mod compat;

pub use attest::attestation;
pub use credential::{
    Account, Assertion, Ceremony, Challenge, Credential, MAX_BLOB_LEN, Protection, Registration, Traits,
    User, flags, rp_hash,
};
#[expect(clippy::disallowed_types, reason = "released")]
pub use crypto::compat::{Algorithm, PublicKey, Signature};
pub use crypto::{CoseAlgorithm, PrivateKey};
pub use error::{Error, FORMAT, Result};
pub use fault::{
    Client, ClientLie, Fault, FaultKind, Premise, Step, StoredFault, TOUCH_TIMEOUT, Trial, When,
};
#[doc(hidden)]
pub use fault::{ClientTrial, Conduct, device, place, provider, server};
pub use owner::{Demand, FaultHold, FaultLease, Policy, Token, large_blob};
#[doc(hidden)]
pub use owner::{Miss, ReplyWatch, Snapshot, TreeMark};
pub use profile::{Ctap, Extension, Model, Profile};
pub use request::{Enrolment, Front, KeyOptions, Login, NewCredential, Operation, Request, Touch};
#[doc(hidden)]
pub use request::{Hops, NewPasskey, ssh_session};
#[doc(hidden)]
pub use store::SshLogin;
pub use store::{
    Asked, ID_LENGTHS, JournalEntry, JournalMark, MAX_PIN_BYTES, MAX_PIN_RETRIES, PinState, Settings,
};
pub use testing::TestToken;
