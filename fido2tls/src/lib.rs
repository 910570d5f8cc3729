//! Both ends of PostgreSQL's `fido2tls` and SASL `FIDO2` authentication.
//!
//! [`server::start`] checks a client's assertion and relays it to a stock PostgreSQL, where a
//! [`KeyTable`] says which keys belong to which role. [`client::start`] signs for unmodified clients
//! with any sk-provider. The public functions block; each end brings its own threads.

mod assertion;
pub mod client;
mod error;
mod extension;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod key;
mod libpq;
mod log;
mod net;
mod sasl;
pub mod server;
mod table;
mod tls;
mod upstream;
#[cfg(test)]
mod vectors;
mod wire;

pub use error::Error;
pub use key::{APPLICATION, KeyError, PublicKey};
pub use libpq::{Keyword, Purpose, Settings};
pub use log::Log;
pub use net::{Address, Limits, Service};
pub use table::{KeyTable, Registration};
pub use tls::Identity;
pub use upstream::Upstream;
