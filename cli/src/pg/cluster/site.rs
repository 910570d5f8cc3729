//! A private folder in which PostgreSQL's programs run, and the log of what they say.

use std::fs::{DirBuilder, File};
use std::io::{self, Seek, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, chown, fchown};
use std::path::Path;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, geteuid, kill_process};

use super::{ADMIN, Installation};
use crate::pg::scratch::Scratch;
use crate::process;

/// The cluster's folder within a site.
pub const DATA: &str = "data";
const LOG: &str = "postgres.log";
/// How long each program may take.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(2);

/// Under root, its files belong to the stand-in user, who cannot reach them until [`Site::hand_over`].
/// Root writes only before that, since the stand-in could then lay links.
pub struct Site {
    installation: Installation,
    folder: Scratch,
    log: File,
}

impl Site {
    pub fn new(installation: &Installation) -> Result<Self> {
        let folder = Scratch::new(installation.stand_in.is_some())?;
        let log = File::options().read(true).append(true).create_new(true).open(folder.path().join(LOG))?;
        Ok(Self { installation: installation.clone(), folder, log })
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
        command.stdout(self.folder.tether()?).stderr(self.log.try_clone()?);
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
        self.run_until(postgres.stdin(script), None).map(drop)
    }

    /// Runs a program until it `is_ready` or, without such a test, until it has succeeded.
    pub fn run_until(&self, command: &mut Command, is_ready: Option<&dyn Fn() -> bool>) -> Result<Program> {
        let name = command.get_program().to_owned();
        let mut program = Program(process::spawn(command)?);
        let started = Instant::now();
        let outcome = loop {
            match (program.0.try_wait()?, is_ready) {
                (Some(status), None) if status.success() => return Ok(program),
                (Some(status), _) => break format!("ended with {status}"),
                (None, Some(is_ready)) if is_ready() => return Ok(program),
                (None, _) if started.elapsed() > PATIENCE => break format!("took more than {PATIENCE:?}"),
                (None, _) => sleep(POLL),
            }
        };
        bail!("{name:?} {outcome}:\n{}", self.log_text().unwrap_or_default().trim_end())
    }
}

/// One of PostgreSQL's programs, which is stopped when dropped.
pub struct Program(Child);

impl Drop for Program {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            // The immediate shutdown: it waits for no client and writes no checkpoint.
            let _ = kill_process(Pid::from_child(&self.0), Signal::QUIT);
            let _ = self.0.wait();
        }
    }
}
