//! Sockets, and what both ends do with them.

mod address;
mod gate;
mod listener;
mod relay;
mod service;

use tokio::io::{AsyncRead, AsyncWrite, BufReader};

pub use address::Address;
pub use gate::Limits;
pub(crate) use gate::{Expired, Ticket};
pub(crate) use listener::Peer;
pub(crate) use relay::{dismiss, pass_cancel, relay};
pub(crate) use service::Incoming;
pub use service::Service;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// A TCP, Unix or TLS connection. Reads are buffered; writes go out at once.
pub(crate) type Stream = BufReader<Box<dyn Duplex>>;

pub(crate) fn stream(connection: impl Duplex + 'static) -> Stream {
    BufReader::new(Box::new(connection))
}
