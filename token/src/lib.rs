//! A FIDO2 authenticator made of files, which lies on request.
//!
//! A [`Token`] is a folder. It holds the credentials, the counter, the PIN, the stored [`Fault`]s
//! and a journal of what it was asked. The provider and the device are thin fronts that turn their
//! callers' messages into a [`Request`], so a fault is written once and works on both.
//!
//! Tests in Rust start from [`TestToken`].

pub mod attestation;
pub mod environment;
pub mod flags;
pub mod text;

mod assertion;
mod credential;
mod derive;
mod enrolment;
mod error;
mod fault;
mod handle;
mod import;
mod journal;
mod key;
mod pin;
mod request;
mod resident;
mod settings;
mod signature;
mod store;
mod testing;
mod token;
mod touch;

pub use assertion::{Assertion, Challenge};
pub use credential::{Account, Credential, Protection, User, rp_hash};
pub use enrolment::{Enrolment, KeyOptions, NewCredential};
pub use error::{Error, Result};
pub use fault::{Fault, FaultKind, FaultLease, StoredFault};
pub use handle::MAX_BLOB_LEN;
pub use journal::{JournalEntry, JournalMark};
pub use key::{Algorithm, PrivateKey, PublicKey};
pub use pin::{MAX_PIN_RETRIES, PinState};
pub use request::{Front, Operation, Request};
pub use settings::Settings;
pub use signature::Signature;
pub use store::FORMAT;
pub use testing::TestToken;
pub use token::Token;
pub use touch::{TOUCH_TIMEOUT, Touch};
