//! The token as a CTAP 2.1 device, on uhid, behind a preloaded library, or on a pseudo-terminal.
//!
//! [`Device`] owns all the I/O. Behind it, `hid` turns packets into messages, and `ctap2` and `u2f`
//! turn messages into calls on the token. Those three are given the time and never wait.
//!
//! ```
//! use sk_soft_token::TestToken;
//! use vhid::{Config, Device, Transport};
//!
//! let token = TestToken::new("example")?;
//! let mut config = Config::default();
//! config.transport = Transport::Pty;
//! let device = Device::plug_in(token.clone(), config)?;
//! let node = device.path().to_owned();
//!
//! let (stop, stopper) = std::io::pipe()?;
//! let server = std::thread::spawn(move || device.serve(stop, |notice| eprintln!("{notice:?}")));
//! assert!(node.exists()); // Clients can open it now.
//!
//! drop(stopper);
//! server.join().unwrap()?;
//! assert!(!node.exists());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![cfg_attr(feature = "fuzzing", allow(missing_docs))]

mod authenticator;
mod cbor;
mod config;
mod ctap2;
mod device;
mod error;
mod faults;
mod hid;
mod pin;
mod status;
#[cfg(test)]
mod tests;
mod transport;
mod u2f;
mod vendor;
mod watch;

pub use config::{Config, Transport};
pub use device::{Device, Notice};
pub use error::Error;
pub use sk_soft_token::Profile;
pub use sk_soft_token::attestation::Attestation;
pub use transport::PRELOAD_VARIABLE;

/// The protocol without a transport, for the fuzz targets.
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing {
    pub use crate::authenticator::Authenticator;
    pub use crate::hid::{Client, Hid, packet};
}
