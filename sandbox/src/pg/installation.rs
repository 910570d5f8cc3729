//! Finds the installed PostgreSQL server, and runs its programs as a user that it accepts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use rustix::process::geteuid;

use crate::process::{Exit, Signals};

const DEBIAN_VERSIONS: &str = "/usr/lib/postgresql";
/// Who runs the server in place of root, which PostgreSQL refuses.
const STAND_INS: [&str; 2] = ["postgres", "nobody"];
/// A build with sanitizers does not get through `initdb` without their options.
const INHERITED: [&str; 5] = ["PATH", "LD_LIBRARY_PATH", "ASAN_OPTIONS", "LSAN_OPTIONS", "UBSAN_OPTIONS"];

#[derive(Clone, Copy)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
}

/// An installed PostgreSQL server.
#[derive(Clone)]
pub struct Installation {
    programs: PathBuf,
    /// Set if we are root.
    pub(super) stand_in: Option<Account>,
    /// Where its empty cluster may be kept.
    pub(super) cache: Option<PathBuf>,
}

impl Installation {
    /// Takes the `named` folder, else the first with a server of: `pg_config --bindir`, `PATH`, and
    /// Debian's folders, newest first. Its empty cluster is kept under `cache`.
    pub fn find(signals: &Signals, named: Option<&Path>, cache: Option<PathBuf>) -> Result<Self> {
        let programs = match named {
            Some(folder) => {
                ensure!(has_server(folder), "{folder:?} does not hold PostgreSQL's initdb and postgres");
                folder.to_owned()
            }
            None => candidates(signals)?.find(|folder| has_server(folder)).context(
                "no PostgreSQL server is installed (on Debian: apt-get install postgresql); \
                 if it is, name the folder of its initdb with --pg-bin",
            )?,
        };
        let stand_in = geteuid().is_root().then(|| stand_in(signals)).transpose()?;
        Ok(Self { programs: std::path::absolute(programs)?, stand_in, cache })
    }

    /// The absolute path of its programs' folder.
    pub fn programs(&self) -> &Path {
        &self.programs
    }

    /// What sets it apart from other installations, and stays the same when it is rebuilt.
    pub(super) fn identity(&self) -> String {
        format!("{:?} {:?}", self.programs, env::var_os("LD_LIBRARY_PATH"))
    }

    /// One of its programs, without the user's `PG*` variables.
    pub(super) fn command(&self, program: &str, folder: &Path) -> Command {
        let mut command = Command::new(self.programs.join(program));
        let inherited = INHERITED.map(|name| Some((name, env::var_os(name)?)));
        command.env_clear().envs(inherited.into_iter().flatten());
        command.current_dir(folder).stdin(Stdio::null()).stdout(Stdio::null());
        if let Some(Account { uid, gid }) = self.stand_in {
            command.uid(uid).gid(gid);
        }
        command
    }
}

fn has_server(folder: &Path) -> bool {
    ["initdb", "postgres"].iter().all(|program| folder.join(program).is_file())
}

fn candidates(signals: &Signals) -> Result<impl Iterator<Item = PathBuf>> {
    let configured = output_of(signals, "pg_config", &["--bindir"]).map(PathBuf::from);
    signals.check()?;
    let path: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    let mut debian: Vec<_> = fs::read_dir(DEBIAN_VERSIONS).into_iter().flatten().flatten().collect();
    debian.sort_by_key(|entry| entry.file_name().to_str().and_then(|version| version.parse::<u32>().ok()));
    let debian = debian.into_iter().rev().map(|entry| entry.path().join("bin"));
    Ok(configured.into_iter().chain(path).chain(debian))
}

fn stand_in(signals: &Signals) -> Result<Account> {
    let id = |option, user| output_of(signals, "/usr/bin/id", &[option, user])?.to_str()?.parse().ok();
    let account = |user| Some(Account { uid: id("-u", user)?, gid: id("-g", user)? });
    let found = STAND_INS.into_iter().find_map(account);
    signals.check()?;
    found.context("PostgreSQL will not run as root, and there is no user postgres or nobody")
}

fn output_of(signals: &Signals, program: &str, arguments: &[&str]) -> Option<OsString> {
    let (exit, output) = signals.output(Command::new(program).args(arguments)).ok()?;
    (exit == Exit::SUCCESS).then(|| OsString::from_vec(output.trim_ascii_end().to_vec()))
}
