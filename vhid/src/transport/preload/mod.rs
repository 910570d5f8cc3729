//! A socket that `libsk_soft_preload.so` shows to its process tree as a hidraw node.
//!
//! Each open of the node is a connection, so the device knows who asks and with which faults, and
//! a client that dies leaves nothing behind.
//!
//! The device takes one message at a time. While one arrives, other clients are left unread, so
//! they find it busy only during a wait for a touch. libfido2's clients want it for longer, and ask
//! with `flock`. Those that have asked are heard one at a time, in the order in which they did.

mod connection;
mod folder;

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fs, io};

use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use self::connection::Connection;
pub use self::folder::{Folder, PRELOAD_VARIABLE};
use super::{Event, LINGER, Port};
use crate::hid::{Client, Reply};

/// Leaves the token enough of the usual 1,024 descriptors.
const MAX_CLIENTS: usize = 512;
const CROWDED: &str = "the node is open 512 times already, so a client was cut off";
const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);

/// The listening socket and its clients.
pub struct Preload {
    node: PathBuf,
    /// `None` once it is withdrawn.
    socket: Option<PathBuf>,
    listener: OwnedFd,
    /// The one that was heard longest ago is first.
    connections: Vec<Connection>,
    accepted: u64,
    speaker: Option<Client>,
}

impl Preload {
    /// Makes the node appear, to listings and to monitors.
    pub fn open(folder: &Folder) -> io::Result<Self> {
        let listener = net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, FLAGS, None)?;
        let (binding, socket) = (folder.binding(), folder.socket());
        net::bind(&listener, &SocketAddrUnix::new(&binding)?)?;
        folder::set_mode(&binding, 0o666)?;
        // Nobody can connect before it listens, and by then only the secret path leads to it.
        let staged = socket.with_extension("next");
        fs::rename(binding, &staged)?;
        net::listen(&listener, MAX_CLIENTS as i32)?;
        fs::rename(staged, &socket)?;
        Ok(Self {
            node: folder.node(),
            socket: Some(socket),
            listener,
            connections: Vec::new(),
            accepted: 0,
            speaker: None,
        })
    }

    fn accept(&mut self, events: &mut Vec<Event>) -> io::Result<()> {
        match net::accept_with(&self.listener, FLAGS) {
            Ok(_) if self.connections.len() >= MAX_CLIENTS => events.push(Event::Trouble(CROWDED)),
            Ok(socket) => {
                self.accepted += 1;
                self.connections.push(Connection::new(Client(self.accepted), socket));
            }
            Err(Errno::AGAIN | Errno::INTR | Errno::CONNABORTED) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Hears the clients that are `ready`, up to the first with a packet, which then goes to the back.
    fn hear(&mut self, ready: &[PollFlags], events: &mut Vec<Event>) {
        let mut pairs = self.connections.iter_mut().zip(ready);
        let speaks = |(connection, ready): (&mut Connection, &PollFlags)| {
            ready.contains(PollFlags::IN) && !connection.is_over && connection.receive(events)
        };
        if let Some(index) = pairs.position(speaks) {
            self.connections[index..].rotate_left(1);
        }
    }

    /// Lets in the client that locked first, and any whose wait is over.
    fn give_turns(&mut self) {
        let now = Instant::now();
        let first = self.connections.iter().filter_map(|connection| connection.locked_at).min();
        for connection in &mut self.connections {
            connection.queued_until.take_if(|until| connection.locked_at == first || now >= *until);
        }
    }
}

impl Port for Preload {
    fn path(&self) -> &Path {
        &self.node
    }

    fn poll_fds(&self) -> Vec<PollFd<'_>> {
        let is_heard = |client| self.speaker.is_none_or(|speaker| speaker == client);
        let clients =
            self.connections.iter().map(|connection| connection.poll_fd(is_heard(connection.client)));
        clients.chain([PollFd::new(&self.listener, PollFlags::IN)]).collect()
    }

    fn deadline(&self) -> Option<Instant> {
        let due = |connection: &Connection| connection.is_over.then(Instant::now).or(connection.queued_until);
        self.connections.iter().filter_map(due).min()
    }

    fn receive(&mut self, ready: &[PollFlags]) -> io::Result<Vec<Event>> {
        // Nobody is left to hear an answer, so what these have sent is not worth running. They come
        // first, so that a client's death is known before the words of the one after it.
        let mut events = Vec::new();
        for (connection, ready) in self.connections.iter_mut().zip(ready) {
            connection.is_over |= ready.intersects(PollFlags::HUP | PollFlags::ERR);
        }
        if !self.connections.iter().any(|connection| connection.is_over) {
            self.hear(ready, &mut events);
        }
        let gone = self.connections.extract_if(.., |connection| connection.is_over);
        events.extend(gone.map(|connection| Event::HangUp(connection.client)));
        if ready.last().is_some_and(|listener| !listener.is_empty()) {
            self.accept(&mut events)?;
        }
        self.give_turns();
        Ok(events)
    }

    fn send(&mut self, reply: &Reply) -> io::Result<()> {
        if let Some(connection) = self.connections.iter_mut().find(|it| it.client == reply.client) {
            connection.send(reply);
        }
        Ok(())
    }

    fn readers(&self) -> Vec<Client> {
        self.connections.iter().map(|connection| connection.client).collect()
    }

    fn withdraw(&mut self) {
        let Some(socket) = self.socket.take() else { return };
        // A client that hears of the unplug first would drop the last signature before `unplugged --after N`.
        let deadline = Instant::now() + LINGER;
        self.connections.iter().for_each(|connection| connection.linger(deadline));
        let _ = fs::remove_file(socket);
    }

    fn hear_only(&mut self, speaker: Option<Client>) {
        self.speaker = speaker;
    }
}

impl Drop for Preload {
    fn drop(&mut self) {
        self.withdraw();
    }
}
