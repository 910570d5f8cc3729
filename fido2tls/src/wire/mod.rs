//! As much of PostgreSQL's frontend/backend protocol, version 3, as a login needs.

mod message;
mod startup;

use std::io;

pub(crate) use message::{AuthRequest, Message, code, sqlstate, tag};
pub(crate) use startup::{Destination, DestinationError, NAME_LIMIT, Opening, RoleError, Startup};

/// Why the next packet could not be had.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WireError {
    #[error("the connection was closed in the middle of the login")]
    Closed,
    #[error("the connection failed: {}", crate::tls::explain_io(.0))]
    Io(io::Error),
    #[error("a {what} of {length} bytes is outside the limits ({least} to {most})")]
    Size { what: &'static str, length: usize, least: usize, most: usize },
    #[error("protocol {}.{} is not supported, only 3.x", .0 >> 16, .0 & 0xffff)]
    Version(u32),
    #[error("the start-up packet is not a list of names and values")]
    Layout,
    #[error("encryption was asked for twice")]
    RepeatedRequest,
    #[error("a message of type {:?} came out of turn", char::from(*.0))]
    Unexpected(u8),
}

impl From<io::Error> for WireError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Closed } else { Self::Io(error) }
    }
}

fn check_size(what: &'static str, length: usize, least: usize, most: usize) -> Result<(), WireError> {
    if (least..=most).contains(&length) { Ok(()) } else { Err(WireError::Size { what, length, least, most }) }
}
