//! Wakes the device when a fault or a touch arrives in the token's folder.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use sk_soft_token::Token;

use crate::Error;

const EVENTS: WatchFlags = WatchFlags::CLOSE_WRITE
    .union(WatchFlags::MOVED_TO)
    .union(WatchFlags::MOVED_FROM)
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE_SELF);
/// How often to look for a folder that is missing, as nothing announces its return.
const SEARCH_INTERVAL: Duration = Duration::from_millis(100);

/// An inotify watch on one token.
pub struct Watch {
    inotify: OwnedFd,
    home: PathBuf,
    /// The folder may have been removed or renamed, so the watch must move to whichever takes its place.
    lost: bool,
}

impl Watch {
    /// Starts to watch the folder `home`.
    pub fn new(home: &Path) -> Result<Self, Error> {
        let failed = || Error::io("watch the token's folder (see the sysctl limits under fs.inotify)");
        let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).map_err(failed())?;
        inotify::add_watch(&inotify, home, EVENTS).map_err(failed())?;
        Ok(Self { inotify, home: home.to_owned(), lost: false })
    }

    /// What to poll.
    pub fn poll_fd(&self) -> PollFd<'_> {
        PollFd::new(&self.inotify, PollFlags::IN)
    }

    /// When to call [`Self::take_changes`] even though nothing has woken the poll.
    pub fn deadline(&self) -> Option<Instant> {
        self.lost.then(|| Instant::now() + SEARCH_INTERVAL)
    }

    /// Whether faults or touches may have changed since the last call.
    pub fn take_changes(&mut self) -> bool {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        let mut changed = false;
        while let Ok(event) = events.next() {
            // While a file in it is open, a folder's removal shows only as that of its files.
            self.lost |=
                event.events().intersects(ReadFlags::IGNORED | ReadFlags::MOVE_SELF | ReadFlags::DELETE);
            changed |= event.file_name().is_none_or(|name| Token::is_control_file(&name.to_string_lossy()));
        }
        if self.lost {
            // An empty one may be about to go, with no further sign.
            let has_files = self.home.read_dir().is_ok_and(|mut files| files.next().is_some());
            self.lost = !has_files || inotify::add_watch(&self.inotify, &self.home, EVENTS).is_err();
            changed |= !self.lost;
        }
        changed
    }
}
