//! Pseudo-terminals that pass for a hidraw node, with no root and no kernel module.
//!
//! A terminal is one byte stream, which keeps whatever a dead client left half written or unread.
//! So clients do not share one. The path is a symbolic link to an unused terminal, and it moves on to
//! another as soon as a client has spoken, before that client gets any reply.
//!
//! A terminal whose client has gone is emptied and used again. Closing it would send SIGHUP to a session
//! leader that had it open, and give its number away while someone may still know it by that name.
//!
//! libfido2's clients take turns by `flock` on the node, which binds only those on the same terminal.
//! So the device hears clients that hold such a lock one at a time, in the order in which they came.

mod line;

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use rustix::event::{PollFd, PollFlags};
use rustix::fs::inotify::{self, CreateFlags};

use self::line::{Line, client_of};
use super::{Event, LINGER, Port};
use crate::hid::{Client, Reply};

/// The link and the terminals behind it.
pub struct Pty {
    link: PathBuf,
    /// In the order in which they were offered. The link points to the last, which no client has used since.
    lines: Vec<Line>,
    /// An inotify queue of clients' closes. A terminal hides one if the next client is quick to open it.
    closes: OwnedFd,
}

impl Pty {
    /// Makes `link` lead to the device.
    pub fn open(link: PathBuf) -> io::Result<Self> {
        let closes = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)?;
        let mut port = Self { link, lines: Vec::new(), closes };
        port.offer_free_line()?;
        Ok(port)
    }

    fn offer_free_line(&mut self) -> io::Result<()> {
        let line = match self.lines.iter().position(Line::is_free) {
            Some(index) => self.lines.remove(index),
            None => Line::open(&self.closes)?,
        };
        let next = self.link.with_extension("next");
        symlink(&line.path, &next)?;
        fs::rename(next, &self.link)?;
        self.lines.push(line);
        Ok(())
    }

    /// Lets in the locking client that came first, and any whose wait is over.
    fn give_turns(&mut self) {
        let now = Instant::now();
        for line in &mut self.lines {
            line.settling_until.take_if(|until| now >= *until);
        }
        for (place, line) in self.lines.iter_mut().filter(|line| line.has_locking_client).enumerate() {
            line.queued_until.take_if(|until| place == 0 || now >= *until);
        }
    }

    fn note_closes(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut closes = inotify::Reader::new(&self.closes, &mut buffer);
        while let Ok(close) = closes.next() {
            if let Some(line) = self.lines.iter_mut().find(|line| line.client == client_of(close.wd())) {
                line.was_closed = true;
            }
        }
    }
}

impl Port for Pty {
    fn path(&self) -> &Path {
        &self.link
    }

    fn poll_fds(&self) -> Vec<PollFd<'_>> {
        self.lines.iter().map(Line::poll_fd).collect()
    }

    fn deadline(&self) -> Option<Instant> {
        self.lines.iter().flat_map(|line| [line.queued_until, line.settling_until]).flatten().min()
    }

    fn receive(&mut self, ready: &[PollFlags]) -> io::Result<Vec<Event>> {
        for (line, &flags) in self.lines.iter_mut().zip(ready) {
            line.ready = flags;
        }
        if self.lines.last().is_some_and(|offered| !offered.ready.is_empty()) {
            self.offer_free_line()?;
            self.note_closes();
            if let [.., taken, _offered] = &mut self.lines[..] {
                taken.welcome();
            }
        }
        self.lines.iter_mut().for_each(Line::transfer);
        // After reading, so that a close is known if any byte that followed it is.
        self.note_closes();
        let mut events = Vec::new();
        // Oldest first, so that a client's death is known before the words of the one after it.
        self.lines.retain_mut(|line| line.report(&mut events));
        self.give_turns();
        Ok(events)
    }

    fn send(&mut self, reply: &Reply) -> io::Result<()> {
        if let Some(line) = self.lines.iter_mut().find(|line| line.client == reply.client) {
            line.send(reply.packets.as_flattened());
        }
        Ok(())
    }

    fn readers(&self) -> Vec<Client> {
        self.lines.iter().filter(|line| line.is_taken()).map(|line| line.client).collect()
    }

    fn withdraw(&mut self) {
        let _ = fs::remove_file(std::mem::take(&mut self.link));
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        // The terminal's number is about to be reused, so the link must go first.
        self.withdraw();
        // Closing a terminal destroys what its client has yet to read, such as the last signature
        // before `unplugged --after N`.
        let deadline = Instant::now() + LINGER;
        while self.lines.iter().any(Line::has_unread_reply) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }
}
