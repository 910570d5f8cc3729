//! One terminal behind the link, and the bytes on their way through it.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{io, iter};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::inotify::{self, WatchFlags};
use rustix::fs::{FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions, QueueSelector};

use crate::hid::Client;
use crate::hid::packet::PACKET_SIZE;
use crate::transport::{Event, TURN_TIMEOUT};

/// Clients write a report id of zero before each packet, as they would to hidraw.
const REPORT_SIZE: usize = 1 + PACKET_SIZE;
/// How every client's first report starts: INIT on the broadcast channel.
const GREETING: &[u8] = b"\x00\xff\xff\xff\xff\x86\x00\x08";
/// A client that leaves this many bytes unread is cut off.
const MAX_BACKLOG: usize = 64 * 1024;
/// How long a client that has opened a dead one's terminal gets to speak, before the dead one is answered.
const SETTLING_TIME: Duration = Duration::from_millis(50);
const PROMPTED: &str = "a client took the node for its controlling terminal and prompted on it, so it was cut \
    off. That happens to a session leader: start the client from a shell, as in sh -c 'CLIENT; exit'";
/// Read-only, so that closing it does not look like a client's close.
const CLIENT_END: OFlags = OFlags::RDONLY.union(OFlags::NOCTTY).union(OFlags::CLOEXEC);

/// One client's terminal.
pub struct Line {
    pub client: Client,
    master: OwnedFd,
    /// Where the client's end is.
    pub path: PathBuf,
    /// The client's end, held until a client has taken it, so that the terminal is not hung up.
    placeholder: Option<OwnedFd>,
    /// What the last poll said.
    pub ready: PollFlags,
    is_broken: bool,
    has_been_heard: bool,
    pub has_locking_client: bool,
    /// While this is set, the client awaits its turn and is not read.
    pub queued_until: Option<Instant>,
    /// Nor is it read while this is set: what is there may be a dead client's.
    pub settling_until: Option<Instant>,
    /// Whether a client has closed it since the last whole report.
    pub was_closed: bool,
    unparsed: Vec<u8>,
    unsent: Vec<u8>,
}

impl Line {
    /// Opens a terminal, whose closes go to the inotify queue `closes`.
    pub fn open(closes: &OwnedFd) -> io::Result<Self> {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::grantpt(&master)?;
        pty::unlockpt(&master)?;
        rustix::fs::fcntl_setfl(&master, OFlags::NONBLOCK)?;
        let path = PathBuf::from(OsStr::from_bytes(pty::ptsname(&master, Vec::new())?.as_bytes()));
        let watch = inotify::add_watch(closes, &path, WatchFlags::CLOSE_WRITE)?;
        let mut line = Self {
            client: client_of(watch),
            master,
            path,
            placeholder: None,
            ready: PollFlags::empty(),
            is_broken: false,
            has_been_heard: false,
            has_locking_client: false,
            queued_until: None,
            settling_until: None,
            was_closed: false,
            unparsed: Vec::new(),
            unsent: Vec::new(),
        };
        line.await_client()?;
        Ok(line)
    }

    /// Makes the terminal raw, drops any unread replies, and holds it open.
    fn await_client(&mut self) -> Result<(), Errno> {
        let end = rustix::fs::open(&self.path, CLIENT_END, Mode::empty())?;
        let mut settings = termios::tcgetattr(&end)?;
        settings.make_raw();
        termios::tcsetattr(&end, OptionalActions::Now, &settings)?;
        termios::tcflush(&end, QueueSelector::IFlush)?;
        self.unsent.clear();
        self.placeholder = Some(end);
        self.has_been_heard = false;
        self.has_locking_client = false;
        self.queued_until = None;
        self.settling_until = None;
        self.was_closed = !self.unparsed.is_empty();
        Ok(())
    }

    /// Hands the terminal to the client that has spoken, and queues that if it holds a `flock`.
    pub fn welcome(&mut self) {
        let try_lock = |end| rustix::fs::flock(end, FlockOperation::NonBlockingLockShared);
        if self.placeholder.take().map(try_lock) == Some(Err(Errno::WOULDBLOCK)) {
            self.has_locking_client = true;
            self.queued_until = Some(Instant::now() + TURN_TIMEOUT);
            self.ready = PollFlags::empty();
        }
        if self.was_closed {
            self.settling_until = Some(Instant::now() + SETTLING_TIME);
            self.ready = PollFlags::empty();
        }
    }

    /// Whether a client has spoken on it, and is still there.
    pub fn is_taken(&self) -> bool {
        self.placeholder.is_none()
    }

    /// Whether it can be offered to a new client.
    pub fn is_free(&self) -> bool {
        self.placeholder.is_some()
            && self.ready.is_empty()
            && self.unparsed.is_empty()
            && !self.is_controlling_terminal()
    }

    fn is_controlling_terminal(&self) -> bool {
        termios::tcgetsid(&self.master).is_ok()
    }

    /// What to poll.
    pub fn poll_fd(&self) -> PollFd<'_> {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::IN, self.queued_until.or(self.settling_until).is_none());
        flags.set(PollFlags::OUT, !self.unsent.is_empty());
        PollFd::new(&self.master, flags)
    }

    /// Moves bytes both ways, if the poll said that there are any.
    pub fn transfer(&mut self) {
        if self.ready.is_empty() {
            return;
        }
        self.placeholder = None;
        if self.ready.contains(PollFlags::HUP) {
            // Nobody is left to hear an answer, so what is still unread is not worth running. But if
            // the reading does not end in an error, a new client has come, and the last bytes are its own.
            let end = iter::repeat_with(|| self.read()).find_map(Result::err);
            if end != Some(Errno::AGAIN) {
                self.unparsed.clear();
            }
        } else {
            self.is_broken = self.ready.contains(PollFlags::ERR)
                || self.flush().is_err()
                || self.unsent.len() > MAX_BACKLOG;
            // A client that has just gone shows as a hang-up at the next poll.
            let _ = self.read();
        }
    }

    fn read(&mut self) -> Result<(), Errno> {
        let mut buffer = [0; 63 * REPORT_SIZE];
        let size = rustix::io::retry_on_intr(|| rustix::io::read(&self.master, &mut buffer))?;
        self.unparsed.extend_from_slice(&buffer[..size]);
        if size == 0 { Err(Errno::PIPE) } else { Ok(()) }
    }

    /// Tells what [`Self::transfer`] found. Returns whether the terminal is still of use.
    pub fn report(&mut self, events: &mut Vec<Event>) -> bool {
        if self.ready.is_empty() {
            return true;
        }
        let has_hung_up = self.ready.contains(PollFlags::HUP);
        if has_hung_up {
            self.is_broken = self.await_client().is_err();
        }
        let has_newcomer = self.skip_debris();
        if self.is_being_prompted() {
            events.push(Event::Trouble(PROMPTED));
            self.is_broken = true;
        }
        if has_hung_up || has_newcomer || self.is_broken {
            events.push(Event::HangUp(self.client));
        }
        if !self.is_broken {
            self.take_reports(events);
        }
        !self.is_broken
    }

    fn take_reports(&mut self, events: &mut Vec<Event>) {
        let (reports, _) = self.unparsed.as_chunks::<REPORT_SIZE>();
        events.extend(reports.iter().map(|[_report_id, packet @ ..]| Event::Packet(self.client, *packet)));
        if !reports.is_empty() {
            (self.placeholder, self.has_been_heard, self.was_closed) = (None, true, false);
        }
        self.unparsed.drain(..reports.len() * REPORT_SIZE);
    }

    /// A client can speak and die, and the next one open the same terminal, before the link has moved.
    /// What comes before the newcomer's greeting is then the dead one's. Returns whether there is a newcomer.
    fn skip_debris(&mut self) -> bool {
        let start = self.unparsed.len().saturating_sub(REPORT_SIZE);
        let is_torn = !self.has_been_heard && !start.is_multiple_of(REPORT_SIZE);
        let has_newcomer = (self.was_closed || is_torn) && is_greeting(&self.unparsed[start..]);
        if has_newcomer {
            self.unparsed.drain(..start);
        }
        has_newcomer
    }

    /// libfido2 opens the node in a way that makes it a session leader's `/dev/tty`. Its tools then ask
    /// the device for the PIN, in text, and would wait for ever.
    fn is_being_prompted(&self) -> bool {
        self.unparsed.first().is_some_and(|&byte| byte != 0) && self.is_controlling_terminal()
    }

    /// Whether a client that is still there has bytes waiting for it.
    pub fn has_unread_reply(&self) -> bool {
        let state = |fd: &OwnedFd| {
            let mut fds = [PollFd::new(fd, PollFlags::IN)];
            rustix::event::poll(&mut fds, Some(&Timespec::default()))
                .map_or(PollFlags::HUP, |_| fds[0].revents())
        };
        !state(&self.master).contains(PollFlags::HUP)
            && rustix::fs::open(&self.path, CLIENT_END, Mode::empty())
                .is_ok_and(|end| state(&end) == PollFlags::IN)
    }

    /// Sends `bytes` as fast as the client takes them.
    pub fn send(&mut self, bytes: &[u8]) {
        self.unsent.extend_from_slice(bytes);
        // A broken line shows again at the next poll, and is dealt with there.
        let _ = self.flush();
    }

    fn flush(&mut self) -> Result<(), Errno> {
        while !self.unsent.is_empty() {
            match rustix::io::write(&self.master, &self.unsent) {
                Ok(0) | Err(Errno::AGAIN) => break,
                Ok(size) => drop(self.unsent.drain(..size)),
                Err(Errno::INTR) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// A terminal is known by the number of its watch, which inotify gives out only once.
pub fn client_of(watch: i32) -> Client {
    Client(watch.cast_unsigned().into())
}

/// Whether `report` is a broadcast INIT: the header, a nonce of 8 bytes, and padding.
fn is_greeting(report: &[u8]) -> bool {
    report.strip_prefix(GREETING).is_some_and(|rest| rest.iter().skip(8).all(|&byte| byte == 0))
}
