//! The ways in which packets reach the device. Dropping a port unplugs it.

mod pty;
#[cfg(feature = "uhid")]
mod uhid;

use std::io;
use std::path::Path;
use std::time::Instant;

use rustix::event::{PollFd, PollFlags};
use tempfile::TempDir;

use crate::hid::packet::Packet;
use crate::hid::{Client, Reply};
use crate::{Config, Error, Transport};

/// Where a device is plugged in, time and again.
pub enum Socket {
    /// A folder for the link, so that its path outlasts a replug.
    Pty(TempDir),
    #[cfg(feature = "uhid")]
    Uhid(crate::Profile),
}

impl Socket {
    /// Prepares the transport that `config` names.
    pub fn new(config: Config) -> Result<Self, Error> {
        match config.transport {
            Transport::Pty => TempDir::with_prefix("sk-soft-")
                .map(Self::Pty)
                .map_err(Error::io("make a temporary folder for the node")),
            #[cfg(feature = "uhid")]
            Transport::Uhid => Ok(Self::Uhid(config.profile)),
            #[cfg(not(feature = "uhid"))]
            Transport::Uhid => Err(Error::UhidNotBuilt),
        }
    }

    /// Creates the node.
    pub fn plug_in(&self) -> Result<Box<dyn Port>, Error> {
        Ok(match self {
            Self::Pty(folder) => Box::new(
                pty::Pty::open(folder.path().join("device")).map_err(Error::io("open a pseudo-terminal"))?,
            ),
            #[cfg(feature = "uhid")]
            Self::Uhid(profile) => Box::new(uhid::Uhid::open(profile.identity())?),
        })
    }
}

/// Something that a client did.
pub enum Event {
    /// It sent a packet.
    Packet(Client, Packet),
    /// It closed the node, or died.
    HangUp(Client),
    /// It was cut off, for a reason that its user will want to know.
    Trouble(&'static str),
}

/// A device node and the clients on it. No method blocks on a client.
pub trait Port: Send {
    /// The node that clients open.
    fn path(&self) -> &Path;

    /// What to poll before calling [`Self::receive`].
    fn poll_fds(&self) -> Vec<PollFd<'_>>;

    /// When to call [`Self::receive`] even though nothing is ready.
    fn deadline(&self) -> Option<Instant> {
        None
    }

    /// Collects what has arrived. `ready` is what polling said about each of [`Self::poll_fds`].
    fn receive(&mut self, ready: &[PollFlags]) -> io::Result<Vec<Event>>;

    /// Sends a message, or drops it if its client has gone.
    fn send(&mut self, reply: &Reply) -> io::Result<()>;
}
