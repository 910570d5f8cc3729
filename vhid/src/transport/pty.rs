//! Pseudo-terminals that pass for a hidraw node, with no root and no kernel module.
//!
//! A terminal is one byte stream, which keeps whatever a dead client left half written or unread.
//! So clients do not share one. The path is a symbolic link to an unused terminal, and it moves on to
//! a fresh one as soon as a client has spoken, before that client gets any reply.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};

use super::{Event, Port};
use crate::hid::packet::PACKET_SIZE;
use crate::hid::{Client, Reply};

/// Clients write a report id of zero before each packet, as they would to hidraw.
const REPORT_SIZE: usize = 1 + PACKET_SIZE;
/// How every client's first report starts: INIT on the broadcast channel.
const GREETING: &[u8] = b"\x00\xff\xff\xff\xff\x86\x00\x08";
/// A client that leaves this many bytes unread is cut off.
const MAX_BACKLOG: usize = 64 * 1024;
/// How long clients get to read their last replies when the device goes.
const LINGER: Duration = Duration::from_secs(2);
const PROMPTED: &str = "a client took the node for its controlling terminal and prompted on it, so it was cut \
    off. That happens to a session leader: start the client from a shell, as in sh -c 'CLIENT; exit'";
const CLIENT_END: OFlags = OFlags::RDWR.union(OFlags::NOCTTY).union(OFlags::CLOEXEC);

/// The link and the terminals behind it.
pub struct Pty {
    link: PathBuf,
    /// Newest first. The link points to the first, which no client has used yet.
    lines: Vec<Line>,
    lines_opened: u64,
}

impl Pty {
    /// Makes `link` lead to the device.
    pub fn open(link: PathBuf) -> io::Result<Self> {
        let mut port = Self { link, lines: Vec::new(), lines_opened: 0 };
        port.offer_new_line()?;
        Ok(port)
    }

    fn offer_new_line(&mut self) -> io::Result<()> {
        self.lines_opened += 1;
        let line = Line::open(Client(self.lines_opened))?;
        let next = self.link.with_extension("next");
        symlink(&line.path, &next)?;
        fs::rename(next, &self.link)?;
        if let Some(taken) = self.lines.first_mut() {
            taken.placeholder = None;
        }
        self.lines.insert(0, line);
        Ok(())
    }
}

impl Port for Pty {
    fn path(&self) -> &Path {
        &self.link
    }

    fn poll_fds(&self) -> Vec<PollFd<'_>> {
        self.lines.iter().map(Line::poll_fd).collect()
    }

    fn receive(&mut self, ready: &[PollFlags]) -> io::Result<Vec<Event>> {
        let mut events = Vec::new();
        let mut ready = ready.to_vec();
        if !ready[0].is_empty() {
            self.offer_new_line()?;
            ready.insert(0, PollFlags::empty());
        }
        // Oldest first, so that a client's death is known before the words of the one after it.
        for (index, flags) in ready.into_iter().enumerate().rev() {
            if !flags.is_empty() && self.lines[index].serve(flags, &mut events).is_err() {
                events.push(Event::HangUp(self.lines.remove(index).client));
            }
        }
        Ok(events)
    }

    fn send(&mut self, reply: &Reply) -> io::Result<()> {
        if let Some(line) = self.lines.iter_mut().find(|line| line.client == reply.client) {
            line.unsent.extend_from_slice(reply.packets.as_flattened());
            // A broken line shows again at the next poll, and is closed there.
            let _ = line.flush();
        }
        Ok(())
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        // The terminal's number is about to be reused, so the link must go first.
        let _ = fs::remove_file(&self.link);
        // Closing a terminal destroys what its client has yet to read, such as the last signature
        // before `unplugged --after N`.
        let deadline = Instant::now() + LINGER;
        while self.lines.iter().any(Line::has_unread_reply) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

/// One client's terminal.
struct Line {
    client: Client,
    master: OwnedFd,
    /// Where the client's end is.
    path: PathBuf,
    /// The client's end, held until a client has taken it, so that the terminal is not hung up.
    placeholder: Option<OwnedFd>,
    has_been_heard: bool,
    unparsed: Vec<u8>,
    unsent: Vec<u8>,
}

impl Line {
    /// Opens a raw terminal.
    fn open(client: Client) -> io::Result<Self> {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::grantpt(&master)?;
        pty::unlockpt(&master)?;
        rustix::fs::fcntl_setfl(&master, OFlags::NONBLOCK)?;
        let path = PathBuf::from(OsStr::from_bytes(pty::ptsname(&master, Vec::new())?.as_bytes()));
        let slave = rustix::fs::open(&path, CLIENT_END, Mode::empty())?;
        let mut settings = termios::tcgetattr(&slave)?;
        settings.make_raw();
        termios::tcsetattr(&slave, OptionalActions::Now, &settings)?;
        Ok(Self {
            client,
            master,
            path,
            placeholder: Some(slave),
            has_been_heard: false,
            unparsed: Vec::new(),
            unsent: Vec::new(),
        })
    }

    fn poll_fd(&self) -> PollFd<'_> {
        let mut flags = PollFlags::IN;
        flags.set(PollFlags::OUT, !self.unsent.is_empty());
        PollFd::new(&self.master, flags)
    }

    /// Moves bytes both ways. An error means that the line is finished.
    fn serve(&mut self, ready: PollFlags, events: &mut Vec<Event>) -> Result<(), Errno> {
        if ready.intersects(PollFlags::HUP | PollFlags::ERR) {
            // Nobody is left to hear an answer, so what is still unread is not worth running.
            return Err(Errno::PIPE);
        }
        self.flush()?;
        if self.unsent.len() > MAX_BACKLOG {
            return Err(Errno::NOBUFS);
        }
        let mut buffer = [0; 63 * REPORT_SIZE];
        match rustix::io::read(&self.master, &mut buffer) {
            Ok(size) => self.unparsed.extend_from_slice(&buffer[..size]),
            Err(Errno::AGAIN | Errno::INTR) => {}
            Err(error) => return Err(error),
        }
        self.skip_debris();
        if self.is_being_prompted() {
            events.push(Event::Trouble(PROMPTED));
            return Err(Errno::PROTO);
        }
        let (reports, _) = self.unparsed.as_chunks::<REPORT_SIZE>();
        events.extend(reports.iter().map(|[_report_id, packet @ ..]| Event::Packet(self.client, *packet)));
        self.has_been_heard |= !reports.is_empty();
        self.unparsed.drain(..reports.len() * REPORT_SIZE);
        Ok(())
    }

    /// A client can speak and die, and the next one open the same terminal, before the link has moved.
    /// What comes before the newcomer's greeting is then the dead one's.
    fn skip_debris(&mut self) {
        let start = self.unparsed.len().saturating_sub(REPORT_SIZE);
        if !self.has_been_heard && is_greeting(&self.unparsed[start..]) {
            self.unparsed.drain(..start);
        }
    }

    /// libfido2 opens the node in a way that makes it a session leader's `/dev/tty`. Its tools then ask
    /// the device for the PIN, in text, and would wait for ever.
    fn is_being_prompted(&self) -> bool {
        self.unparsed.first().is_some_and(|&byte| byte != 0) && termios::tcgetsid(&self.master).is_ok()
    }

    /// Whether a client that is still there has bytes waiting for it.
    fn has_unread_reply(&self) -> bool {
        let state = |fd: &OwnedFd| {
            let mut fds = [PollFd::new(fd, PollFlags::IN)];
            rustix::event::poll(&mut fds, Some(&Timespec::default()))
                .map_or(PollFlags::HUP, |_| fds[0].revents())
        };
        !state(&self.master).contains(PollFlags::HUP)
            && rustix::fs::open(&self.path, CLIENT_END, Mode::empty())
                .is_ok_and(|end| state(&end) == PollFlags::IN)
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

/// Whether `report` is a broadcast INIT: the header, a nonce of 8 bytes, and padding.
fn is_greeting(report: &[u8]) -> bool {
    report.strip_prefix(GREETING).is_some_and(|rest| rest.iter().skip(8).all(|&byte| byte == 0))
}
