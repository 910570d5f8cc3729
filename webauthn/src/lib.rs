//! A WebAuthn client with no browser: a server's options go in, and the response comes out.
//!
//! It applies a browser's rules, and is a front of the token like the provider and the device, so
//! its passkeys work there too and it tells the token's faults. It does no I/O of its own.
//!
//! ```
//! use sk_soft_token::TestToken;
//! use sk_soft_webauthn::Client;
//!
//! let token = TestToken::new("example")?;
//! let client = Client::new(token.clone(), "https://example.org");
//! let passkey = client.create(
//!     r#"{"challenge": "AAEC", "rp": {"name": "Example"}, "pubKeyCredParams": [],
//!         "user": {"id": "AQ", "name": "alice", "displayName": "Alice"},
//!         "authenticatorSelection": {"residentKey": "required"}}"#,
//! )?;
//! let login = client.get(r#"{"challenge": "AwQF"}"#)?;
//! assert_eq!(login.id, passkey.id);
//! println!("{}", login.to_json());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod browser;
mod bytes;
mod client;
mod client_data;
mod create;
mod damage;
mod error;
mod extensions;
mod get;
mod lies;
mod options;
mod origin;
mod response;
mod sshsig;

#[doc(hidden)]
pub use browser::Browser;
pub use bytes::Bytes;
pub use client::Client;
#[doc(hidden)]
pub use damage::members;
pub use error::{Error, Result};
pub use options::MAX_OPTIONS_LEN;
#[doc(hidden)]
pub use options::{browser_objection, find as find_options};
pub use response::{
    AssertionResponse, AttestationResponse, CredentialProperties, ExtensionResults, LargeBlobResults,
    PrfResults, PrfValues, PublicKeyCredential,
};
pub use sshsig::SshSignature;
#[doc(hidden)]
pub use sshsig::{SshPage, ssh_page};
