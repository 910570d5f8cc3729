//! A throw-away PostgreSQL that listens only on a socket in its own private folder.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::unix::fs::chown;
use std::process::{Child, Command};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};

use super::installation::Installation;
use super::scratch::Scratch;

/// The ordinary role, and the database that it owns.
pub const TESTER: &str = "tester";
/// The superuser, and the database with the key table.
const ADMIN: &str = "postgres";

const DATA: &str = "data";
const LOG: &str = "postgres.log";
/// How long each step of the start may take.
const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(5);

/// Nothing needs to survive a crash, and nothing may be kept outside the folder.
const SETTINGS: &str = "\
listen_addresses = ''
port = 5432
dynamic_shared_memory_type = mmap
fsync = off
full_page_writes = off
synchronous_commit = off
";

pub struct Cluster {
    // Declared first, so that it stops before its folder goes.
    _server: Program,
    folder: Scratch,
}

impl Cluster {
    /// Returns once the server takes connections. With a `password`, it asks [`TESTER`] for that.
    pub fn start(installation: &Installation, password: Option<&str>) -> Result<Self> {
        let folder = Scratch::new(installation.stand_in.is_some())?;
        let setup = Setup { installation, folder: &folder, log: File::create_new(folder.path().join(LOG))? };
        if let Some(account) = installation.stand_in {
            chown(folder.path(), Some(account.uid), Some(account.gid))
                .context("cannot hand the sandbox's folder to an ordinary user")?;
        }
        setup.initialise()?;
        setup.configure(password.is_some()).context("cannot configure PostgreSQL")?;
        setup.add_tester(password)?;
        Ok(Self { _server: setup.serve()?, folder })
    }

    /// The superuser's connection string, which libpq takes too.
    pub fn url(&self) -> String {
        let host = self.folder.host().replace('/', "%2F");
        format!("postgresql://{ADMIN}@{host}:5432/{ADMIN}")
    }
}

struct Setup<'a> {
    installation: &'a Installation,
    folder: &'a Scratch,
    log: File,
}

impl Setup<'_> {
    fn initialise(&self) -> Result<()> {
        let mut initdb = self.command("initdb")?;
        initdb.args(["-D", DATA, "-U", ADMIN, "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]);
        self.run_until(initdb, None).map(drop)
    }

    fn configure(&self, with_password: bool) -> Result<()> {
        let data = self.folder.path().join(DATA);
        let mut settings = File::options().append(true).open(data.join("postgresql.conf"))?;
        writeln!(settings, "{SETTINGS}unix_socket_directories = '{}'", self.folder.host())?;
        let method = if with_password { "scram-sha-256" } else { "trust" };
        let rules =
            format!("local all {TESTER} {method}\nlocal all all trust\nlocal replication all trust\n");
        Ok(fs::write(data.join("pg_hba.conf"), rules)?)
    }

    fn add_tester(&self, password: Option<&str>) -> Result<()> {
        let mut script = tempfile::tempfile_in(self.folder.path())?;
        let password = password.map_or_else(|| "NULL".to_owned(), literal);
        writeln!(script, "SET password_encryption = 'scram-sha-256'")?;
        writeln!(script, "CREATE ROLE {TESTER} LOGIN CREATEDB PASSWORD {password}")?;
        writeln!(script, "CREATE DATABASE {TESTER} OWNER {TESTER}")?;
        script.rewind()?;
        let mut postgres = self.command("postgres")?;
        postgres.args([
            "--single",
            "-D",
            DATA,
            "--exit_on_error=on",
            "--log_min_error_statement=panic",
            ADMIN,
        ]);
        postgres.stdin(script);
        self.run_until(postgres, None).map(drop)
    }

    fn serve(&self) -> Result<Program> {
        let mut postgres = self.command("postgres")?;
        postgres.args(["-D", DATA]);
        // The eighth line of this file is what `pg_ctl --wait` watches.
        let status = self.folder.path().join(DATA).join("postmaster.pid");
        let is_ready = || {
            fs::read_to_string(&status).is_ok_and(|text| text.lines().nth(7).map(str::trim) == Some("ready"))
        };
        self.run_until(postgres, Some(&is_ready))
    }

    fn command(&self, program: &str) -> Result<Command> {
        let mut command = self.installation.command(program, self.folder.path());
        command.stdout(self.folder.tether()?).stderr(self.log.try_clone()?);
        Ok(command)
    }

    /// Runs a program until it `is_ready` or, without such a test, until it has succeeded.
    fn run_until(&self, mut command: Command, is_ready: Option<&dyn Fn() -> bool>) -> Result<Program> {
        let name = command.get_program().to_owned();
        let mut program = Program(command.spawn().with_context(|| format!("cannot run {name:?}"))?);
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
        let log = fs::read(self.folder.path().join(LOG)).unwrap_or_default();
        bail!("{name:?} {outcome}:\n{}", String::from_utf8_lossy(&log).trim_end())
    }
}

/// One of PostgreSQL's programs, which is stopped when dropped.
struct Program(Child);

impl Drop for Program {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            // The immediate shutdown: it waits for no client and writes no checkpoint.
            let _ = kill_process(Pid::from_child(&self.0), Signal::QUIT);
            let _ = self.0.wait();
        }
    }
}

/// An SQL string with every byte escaped, so that it is one line and all of it text.
fn literal(text: &str) -> String {
    let escaped: String = text.bytes().map(|byte| format!("\\x{byte:02x}")).collect();
    format!("E'{escaped}'")
}
