//! What CTAP2 remembers between commands, and loses with the power.

use std::time::{Duration, Instant};

use sk_soft_token::{Credential, Login};

use super::question::Question;
use crate::cbor::Map;
use crate::pin::PinSession;

/// The longest pause between one entry of a listing and the call for the next.
const PATIENCE: Duration = Duration::from_secs(30);

/// See the module.
pub struct Session {
    pub powered_up: Instant,
    pub pin: PinSession,
    pub(super) upload: Option<Upload>,
    /// The listing that the running command may continue.
    pub(super) inherited: Option<Listing>,
    /// The one that it leaves in turn, and when that lapses.
    left: Option<(Listing, Instant)>,
    channel: u32,
}

/// The rest of a list that is fetched one command at a time.
pub(super) struct Listing {
    pub entries: Entries,
    /// When the pinUvAuthToken that began it expires, if one did. It ends then too (CTAP 2.1, section 6).
    pub authorised_until: Option<Instant>,
}

pub(super) enum Entries {
    Assertions(Box<Assertions>),
    RelyingParties(std::vec::IntoIter<Map>),
    Credentials(std::vec::IntoIter<Map>),
}

/// The rest of a getAssertion.
pub(super) struct Assertions {
    pub question: Question,
    /// The faults that the first assertion suffered.
    pub login: Login,
    /// Those that have yet to answer, oldest first.
    pub credentials: Vec<Credential>,
}

/// A large-blob array that is being written. The old one stays until this is whole and sound.
pub(super) struct Upload {
    pub length: usize,
    pub bytes: Vec<u8>,
}

impl Session {
    /// Remembers nothing yet.
    pub fn new(powered_up: Instant) -> Self {
        Self { powered_up, pin: PinSession::default(), upload: None, inherited: None, left: None, channel: 0 }
    }

    /// A listing outlives no command but its own "next", in time and on the channel that began it.
    pub fn begin_command(&mut self, channel: u32, now: Instant) {
        let left = self.left.take().filter(|&(_, lapses)| channel == self.channel && now <= lapses);
        self.inherited = left.map(|(listing, _)| listing);
        self.channel = channel;
    }

    /// Lets the next command go on with `listing`.
    pub(super) fn leave(&mut self, listing: Listing, now: Instant) {
        let lapses = listing.authorised_until.into_iter().fold(now + PATIENCE, Instant::min);
        self.left = Some((listing, lapses));
    }
}
