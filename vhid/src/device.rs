//! The event loop: it joins a transport to the protocol, and follows the `unplugged` fault.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use sk_soft_token::{Fault, Token};
use tempfile::TempDir;

use crate::authenticator::Authenticator;
use crate::hid::Hid;
use crate::transport::{ClientFaults, Event, MakeFolder, Port, Socket};
use crate::watch::Watch;
use crate::{Config, Error, Transport};

/// How often an unplugged device reads the faults. When a process that held `unplugged` is killed, the
/// watch may fire before its hold has gone.
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Something that whoever runs the device should know.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// The `unplugged` fault has taken the node away.
    Unplugged,
    /// The fault is gone, and the device answers at this path.
    PluggedIn(&'a Path),
    /// A request failed for a reason that no CTAP status can carry. The device goes on.
    Trouble(&'a str),
}

/// A token, plugged in. Dropping it removes the node.
pub struct Device {
    token: Token,
    config: Config,
    watch: Watch,
    /// `None` while unplugged.
    port: Option<Box<dyn Port>>,
    socket: Socket,
    path: PathBuf,
    hid: Hid,
    times_unplugged: u64,
    /// The waiting request is the last that `unplugged --after N` lets through, and may finish.
    reprieve: bool,
    /// When [`Self::has_power`] last looked.
    followed: Instant,
}

impl Device {
    /// Creates the node. Clients can open it at once, and are answered when [`Self::serve`] runs.
    pub fn plug_in(token: Token, config: Config) -> Result<Self, Error> {
        Self::plug_in_with(token, config, |parent| Ok(Box::new(TempDir::with_prefix_in("sk-soft-", parent)?)))
    }

    /// As [`Self::plug_in`], for a caller whose temporary folders go even if it is killed.
    #[doc(hidden)]
    pub fn plug_in_with(token: Token, config: Config, make_folder: MakeFolder) -> Result<Self, Error> {
        config.check()?;
        token.ensure()?;
        let watch = Watch::new(token.home())?;
        let times_unplugged = token.times_unplugged()?;
        let socket = Socket::new(config, make_folder)?;
        let port = socket.plug_in()?;
        let token =
            if config.transport == Transport::Preload { token } else { token.for_unknown_clients()? };
        let is_unplugged = token.is_unplugged()?;
        if is_unplugged {
            token.journal_unplug()?;
        }
        Ok(Self {
            path: port.path().to_owned(),
            port: (!is_unplugged).then_some(port),
            hid: power_up(&token, config),
            reprieve: false,
            followed: Instant::now(),
            token,
            config,
            watch,
            socket,
            times_unplugged,
        })
    }

    /// The node's path, or where it was if the `unplugged` fault is active.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What a client needs in [`PRELOAD_VARIABLE`](crate::PRELOAD_VARIABLE), on the preload transport. It
    /// keeps the devices that this process's own variable lists.
    pub fn preload_list(&self) -> Option<&OsStr> {
        if let Socket::Preload(folder) = &self.socket { Some(folder.list()) } else { None }
    }

    /// Whether the node is there.
    pub fn is_plugged_in(&self) -> bool {
        self.port.is_some()
    }

    /// Answers clients until `stop` is readable or its other end is closed.
    pub fn serve(mut self, stop: impl AsFd, mut notify: impl FnMut(Notice)) -> Result<(), Error> {
        while let Some(ready) = self.wait(stop.as_fd())? {
            // First, so that no request that was sent after `fault add unplugged` is answered.
            let is_due = self.recheck().is_some_and(|due| Instant::now() >= due);
            if (self.watch.take_changes() || is_due && self.has_power()) && self.follow_faults(&mut notify)? {
                continue;
            }
            self.exchange(&ready, &mut notify)?;
            for trouble in self.hid.take_troubles() {
                notify(Notice::Trouble(&trouble));
            }
            if self.hid.outbox.is_pulled_out {
                self.replug(&mut notify)?;
            }
            if self.reprieve && !self.hid.authenticator.is_waiting() {
                self.reprieve = false;
                self.follow_faults(&mut notify)?;
            }
        }
        // Linux takes some 15 ms to close an inotify descriptor, and `check` unplugs after every run.
        let watch = self.watch;
        let _ = std::thread::Builder::new().spawn(move || drop(watch));
        Ok(())
    }

    fn recheck(&self) -> Option<Instant> {
        self.port.is_none().then(|| self.followed + RECHECK_INTERVAL)
    }

    /// Whether the faults can be read, and leave the key plugged in.
    fn has_power(&mut self) -> bool {
        self.followed = Instant::now();
        self.token.is_unplugged().is_ok_and(|unplugged| !unplugged)
    }

    /// Sleeps until there is work. Returns the state of the port's descriptors, or `None` to stop.
    fn wait(&self, stop: BorrowedFd) -> Result<Option<Vec<PollFlags>>, Error> {
        let mut fds = vec![PollFd::new(&stop, PollFlags::IN), self.watch.poll_fd()];
        fds.extend(self.port.iter().flat_map(|port| port.poll_fds()));
        let port_deadline = self.port.as_ref().map_or_else(|| self.recheck(), |port| port.deadline());
        let deadline =
            [self.hid.deadline(), self.watch.deadline(), port_deadline].into_iter().flatten().min();
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        match rustix::event::poll(&mut fds, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(Error::io("wait for clients")(error)),
        }
        Ok(fds[0].revents().is_empty().then(|| fds[2..].iter().map(PollFd::revents).collect()))
    }

    /// Takes what clients have sent, and sends what is due.
    fn exchange(&mut self, ready: &[PollFlags], notify: &mut impl FnMut(Notice)) -> Result<(), Error> {
        let Some(port) = &mut self.port else { return Ok(()) };
        let was_waiting = self.hid.authenticator.is_waiting();
        let now = Instant::now();
        let events = port.receive(ready).map_err(Error::io("read from clients"))?;
        self.hid.outbox.readers = port.readers();
        for event in events {
            match event {
                Event::Faults(said) => {
                    let faults = said.and_then(|said| faults_of_client(&self.token, said));
                    let joined = Fault::joined(self.token.faults(), faults.as_deref().unwrap_or_default());
                    self.hid.authenticator.token = self.token.clone().with_faults(joined);
                    self.hid.bar = faults.err();
                }
                Event::Packet(client, packet) => self.hid.receive(client, &packet, now),
                Event::HangUp(client) => self.hid.hang_up(client),
                Event::Trouble(reason) => notify(Notice::Trouble(reason)),
            }
        }
        if !was_waiting && self.hid.authenticator.is_waiting() {
            self.reprieve = self.token.is_unplugged().unwrap_or(false);
        }
        self.hid.tick(now);
        port.hear_only(self.hid.speaker());
        for reply in self.hid.take_replies() {
            port.send(&reply).map_err(Error::io("write to a client"))?;
        }
        Ok(())
    }

    /// The new node is there before the old one's clients fail, so that one which tries again finds it.
    fn replug(&mut self, notify: &mut impl FnMut(Notice)) -> Result<(), Error> {
        if let Some(port) = &mut self.port {
            port.withdraw();
        }
        self.path = self.port.insert(self.socket.plug_in()?).path().to_owned();
        self.hid = power_up(&self.token, self.config);
        notify(Notice::PluggedIn(&self.path));
        Ok(())
    }

    /// Cuts or restores the power as the faults say. Returns whether it did either.
    fn follow_faults(&mut self, notify: &mut impl FnMut(Notice)) -> Result<bool, Error> {
        let times = self.token.times_unplugged();
        let (times, unplugged) = match times.and_then(|times| Ok((times, self.token.is_unplugged()?))) {
            Ok(state) => state,
            Err(error) => {
                notify(Notice::Trouble(&error.to_string()));
                return Ok(false);
            }
        };
        // A fault that came and went before the device could look is still a power cycle. A count
        // that is back at 0 means only that the token was replaced.
        let missed = std::mem::replace(&mut self.times_unplugged, times) != times && times > 0 && !unplugged;
        if self.reprieve || (unplugged != self.is_plugged_in() && !missed) {
            return Ok(false);
        }
        // Before the node goes, so that whoever sees it gone finds the line.
        if unplugged && let Err(error) = self.token.journal_unplug() {
            notify(Notice::Trouble(&error.to_string()));
        }
        // After a missed one the node stays, for a client that has come since. But a request from
        // before it will get no reply, and its client must be told.
        if unplugged || self.hid.deadline().is_some() {
            self.port = None;
        }
        if unplugged {
            notify(Notice::Unplugged);
        } else {
            if self.port.is_none() {
                self.path = self.port.insert(self.socket.plug_in()?).path().to_owned();
            }
            notify(Notice::PluggedIn(&self.path));
        }
        self.hid = power_up(&self.token, self.config);
        Ok(true)
    }
}

fn faults_of_client(token: &Token, said: ClientFaults) -> Result<Vec<Fault>, String> {
    match said {
        ClientFaults::Listed(faults) => Ok(faults),
        ClientFaults::OfTree(mark) => match token.faults_of_tree(mark) {
            Ok(faults) => Ok(faults.unwrap_or_default()),
            Err(error) => Err(format!("a client's request was refused: {error}")),
        },
    }
}

fn power_up(token: &Token, config: Config) -> Hid {
    Hid::new(Authenticator::new(token.clone(), config, Instant::now()))
}
