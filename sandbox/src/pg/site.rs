//! A private folder in which PostgreSQL's programs run, and the log of what they say.

use std::fs::{DirBuilder, File};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, chown, fchown};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustix::process::{Signal, geteuid};

use super::{ADMIN, FOLDER_PREFIX, Installation};
use crate::process::Signals;
use crate::scratch::Scratch;
use crate::server::{Outcome, Server};

/// The cluster's folder within a site.
pub const DATA: &str = "data";
pub const LOG: &str = "postgres.log";
/// How long each program may take.
const PATIENCE: Duration = Duration::from_secs(120);
/// The immediate shutdown: it waits for no client and writes no checkpoint.
const SHUTDOWN: Signal = Signal::QUIT;

/// Under root, its files belong to the stand-in user, who cannot reach them until [`Site::hand_over`].
/// Root writes only before that, since the stand-in could then lay links.
pub struct Site {
    signals: Signals,
    installation: Installation,
    folder: Scratch,
    log: File,
}

impl Site {
    pub fn new(signals: &Signals, installation: &Installation) -> Result<Self> {
        let folder = Scratch::for_sockets(FOLDER_PREFIX, installation.stand_in.is_some())?;
        let log = File::options().read(true).append(true).create_new(true).open(folder.path().join(LOG))?;
        Ok(Self { signals: signals.clone(), installation: installation.clone(), folder, log })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn host(&self) -> String {
        self.folder.host()
    }

    pub fn log(&self) -> &File {
        &self.log
    }

    pub fn log_text(&self) -> io::Result<String> {
        let mut bytes = vec![0; self.log.metadata()?.len().try_into().map_err(io::Error::other)?];
        self.log.read_exact_at(&mut bytes, 0)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub fn make_folder(&self, name: &Path) -> io::Result<()> {
        let path = self.path().join(name);
        DirBuilder::new().mode(0o700).create(&path)?;
        self.installation.stand_in.map_or(Ok(()), |owner| chown(path, Some(owner.uid), Some(owner.gid)))
    }

    pub fn write(&self, name: &Path, bytes: &[u8]) -> io::Result<()> {
        let path = self.path().join(name);
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        file.write_all(bytes)?;
        self.installation.stand_in.map_or(Ok(()), |owner| fchown(file, Some(owner.uid), Some(owner.gid)))
    }

    pub fn hand_over(&self) -> Result<()> {
        let Some(owner) = self.installation.stand_in else { return Ok(()) };
        chown(self.path(), Some(owner.uid), Some(owner.gid))
            .context("cannot hand the sandbox's folder to an ordinary user")
    }

    pub fn take_back(&self) -> io::Result<()> {
        chown(self.path(), Some(geteuid().as_raw()), None)
    }

    pub fn command(&self, program: &str) -> Result<Command> {
        let mut command = self.installation.command(program, self.path());
        command.stderr(self.log.try_clone()?);
        Ok(command)
    }

    /// Runs one statement for each line, in a cluster that is not being served.
    pub fn run_sql(&self, lines: &str) -> Result<()> {
        let mut script = tempfile::tempfile_in(self.path())?;
        script.write_all(lines.as_bytes())?;
        script.rewind()?;
        let mut postgres = self.command("postgres")?;
        postgres.args(["--single", "-F", "-D", DATA, "--dynamic_shared_memory_type=mmap"]);
        postgres.args(["--exit_on_error=on", "--log_min_error_statement=panic", ADMIN]);
        self.run(postgres.stdin(script))
    }

    /// Runs a program, which must succeed.
    pub fn run(&self, command: &mut Command) -> Result<()> {
        match Server::start(command, SHUTDOWN)?.wait(&self.signals, PATIENCE, || false)? {
            Outcome::Ended(status) if status.success() => Ok(()),
            outcome => Err(self.failure(command, &outcome)),
        }
    }

    /// Starts a server, and returns once it `is_ready`.
    pub fn serve(&self, command: &mut Command, is_ready: impl Fn() -> bool) -> Result<Server> {
        let mut server = Server::start(command, SHUTDOWN)?;
        match server.wait(&self.signals, PATIENCE, is_ready)? {
            Outcome::Ready => Ok(server),
            outcome => Err(self.failure(command, &outcome)),
        }
    }

    fn failure(&self, command: &Command, outcome: &Outcome) -> anyhow::Error {
        let what = match outcome {
            Outcome::Ended(status) => format!("ended with {status}"),
            Outcome::Ready | Outcome::TimedOut => format!("took more than {PATIENCE:?}"),
        };
        anyhow!("{:?} {what}:\n{}", command.get_program(), self.log_text().unwrap_or_default().trim_end())
    }
}
