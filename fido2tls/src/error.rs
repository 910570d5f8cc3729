//! What can stop an end from starting, or the key table from being changed.

use std::io;

use openssl::error::ErrorStack;

use crate::Address;

/// A failure outside any one login. Its text names the cause and holds no secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An address, URL, variable or certificate that cannot be used as given.
    #[error("{0}")]
    Setting(String),
    /// The address is taken, or not ours to take.
    #[error("cannot listen on {address}: {cause}")]
    Listen {
        /// What was asked for.
        address: Address,
        /// What the system said.
        cause: io::Error,
    },
    /// PostgreSQL is unreachable, or turned a statement down.
    #[error("cannot use the key table at {address}: {cause}")]
    KeyTable {
        /// The server.
        address: Address,
        /// What went wrong there.
        cause: String,
    },
    /// PostgreSQL has no role of this name.
    #[error("role {0:?} does not exist")]
    UnknownRole(String),
    /// The role has a different key under this name.
    #[error("role {role:?} already has another key named {name:?}")]
    NameTaken {
        /// The role.
        role: String,
        /// The key's name.
        name: String,
    },
    /// The provider cannot be loaded.
    #[error(transparent)]
    Provider(#[from] sk_api::Error),
    /// The system or OpenSSL is out of a resource, or is set up to forbid what is needed.
    #[error(transparent)]
    System(#[from] io::Error),
}

impl Error {
    pub(crate) fn openssl(errors: ErrorStack) -> Self {
        Self::System(errors.into())
    }
}
