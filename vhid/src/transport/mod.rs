//! The ways in which packets reach the device. Dropping a port unplugs it.

mod preload;
mod pty;
#[cfg(feature = "uhid")]
mod uhid;

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, io};

use rustix::event::{PollFd, PollFlags};
use sk_soft_token::{Fault, TreeMark};

pub use self::preload::PRELOAD_VARIABLE;
use crate::hid::packet::Packet;
use crate::hid::{Client, Reply};
use crate::{Config, Error, Transport};

/// FIDO's usage page, with one input and one output report of 64 bytes and no report ids.
const REPORT_DESCRIPTOR: [u8; 34] = [
    0x06, 0xD0, 0xF1, 0x09, 0x01, 0xA1, 0x01, 0x09, 0x20, 0x15, 0x00, 0x26, 0xFF, 0x00, 0x75, 0x08, 0x95,
    0x40, 0x81, 0x02, 0x09, 0x21, 0x15, 0x00, 0x26, 0xFF, 0x00, 0x75, 0x08, 0x95, 0x40, 0x91, 0x02, 0xC0,
];
/// The longest wait for a turn, which is about libfido2's own for a lock. Then the client is heard anyway.
const TURN_TIMEOUT: Duration = Duration::from_secs(20);
/// How long clients get to read their last replies when the device goes.
const LINGER: Duration = Duration::from_secs(2);

/// A folder that goes when it is dropped.
pub type TempFolder = Box<dyn AsRef<Path> + Send>;
/// Makes one, with a name that begins `sk-soft-`, in the given folder.
pub type MakeFolder = fn(&Path) -> io::Result<TempFolder>;

/// Where a device is plugged in, time and again.
pub enum Socket {
    /// A folder for the link, so that its path outlasts a replug.
    Pty(TempFolder),
    Preload(preload::Folder),
    #[cfg(feature = "uhid")]
    Uhid(crate::Profile),
}

impl Socket {
    /// Prepares the transport that `config` names.
    pub fn new(config: Config, make_folder: MakeFolder) -> Result<Self, Error> {
        match config.transport {
            Transport::Pty => make_folder(&env::temp_dir())
                .map(Self::Pty)
                .map_err(Error::io("make a temporary folder for the node")),
            Transport::Preload => preload::Folder::new(config.profile.model(), make_folder)
                .map(Self::Preload)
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
                pty::Pty::open((**folder).as_ref().join("device"))
                    .map_err(Error::io("open a pseudo-terminal"))?,
            ),
            Self::Preload(folder) => {
                Box::new(preload::Preload::open(folder).map_err(Error::io("listen on the node's socket"))?)
            }
            #[cfg(feature = "uhid")]
            Self::Uhid(profile) => Box::new(uhid::Uhid::open(profile.model())?),
        })
    }
}

/// What a client says of its faults.
#[derive(Clone, PartialEq, Eq)]
pub enum ClientFaults {
    Listed(Vec<Fault>),
    /// It has no list, and is in this process tree.
    OfTree(TreeMark),
}

/// Something that a client did.
pub enum Event {
    /// It has these faults for the packets that follow, or cannot be served for this reason.
    Faults(Result<ClientFaults, String>),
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

    /// The clients that have the node open, unless each of them gets every reply anyway.
    fn readers(&self) -> Vec<Client> {
        Vec::new()
    }

    /// Takes the node's name away, so that another port can have it before this one's clients are cut off.
    fn withdraw(&mut self) {}

    /// Names the client whose message is half received. A port may keep the others waiting meanwhile.
    fn hear_only(&mut self, _speaker: Option<Client>) {}
}
