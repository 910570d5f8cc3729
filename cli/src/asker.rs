//! Reads the faults and the command line of the process at the other end of a Unix socket, from `/proc`.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::fd::AsRawFd as _;
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::{Result, bail};
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};
use sk_soft_token::environment::{self, FAULTS};
use sk_soft_token::{Fault, Token, TreeMark};

/// No tree is this deep, but a pid that is used again could make a loop.
const MAX_ANCESTORS: usize = 64;

/// What a process shows of the environment that it started with.
enum Environment {
    /// It has this `SK_SOFT_FAULTS`.
    Faults(String),
    Without,
    /// It is empty, or the process has written its title there.
    Lost,
    Hidden,
}

/// The faults of the process `pid`, or `None` if the system does not show them.
pub fn faults(token: &Token, pid: u32) -> Result<Option<Vec<Fault>>> {
    let own = environment_of(pid);
    if let Environment::Faults(list) = &own {
        return Ok(Some(environment::parse_faults(list)?));
    }
    let Some(limit) = field(pid, "limits", "Max file locks") else {
        if has_ended(pid) && token.has_marked_trees()? {
            bail!("the process that connected has ended, so its faults cannot be known");
        }
        return Ok(None);
    };
    let mark = limit.parse().ok().and_then(TreeMark::from_limit);
    if let Some(faults) = mark.map(|mark| token.faults_of_tree(mark)).transpose()?.flatten() {
        return Ok(Some(faults));
    }
    if matches!(own, Environment::Without) {
        return Ok(Some(Vec::new()));
    }
    match inherited(pid) {
        Some(list) => Ok(Some(environment::parse_faults(&list)?)),
        None if mark.is_some() => {
            bail!("the client has lost {FAULTS}, and its `sk-soft run --fault` is for another token")
        }
        None => Ok(matches!(own, Environment::Lost).then(Vec::new)),
    }
}

/// The variable of the nearest ancestor whose environment is whole.
fn inherited(mut pid: u32) -> Option<String> {
    for _ in 0..MAX_ANCESTORS {
        pid = field(pid, "status", "PPid:")?.parse().ok()?;
        match environment_of(pid) {
            Environment::Faults(list) => return Some(list),
            Environment::Lost => {}
            Environment::Without | Environment::Hidden => return None,
        }
    }
    None
}

fn environment_of(pid: u32) -> Environment {
    let Ok(bytes) = fs::read(format!("/proc/{pid}/environ")) else { return Environment::Hidden };
    let mut variables = bytes.strip_suffix(b"\0").unwrap_or(&bytes).split(|&byte| byte == 0);
    let prefix = format!("{FAULTS}=");
    if let Some(list) = variables.clone().find_map(|variable| variable.strip_prefix(prefix.as_bytes())) {
        return Environment::Faults(String::from_utf8_lossy(list).into_owned());
    }
    if variables.all(|variable| variable.contains(&b'=')) { Environment::Without } else { Environment::Lost }
}

/// The first word after `name`, in a table of the process.
fn field(pid: u32, table: &str, name: &str) -> Option<String> {
    // A process's name need not be UTF-8.
    let text = String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{table}")).ok()?).into_owned();
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()).map(str::to_owned)
}

fn has_ended(pid: u32) -> bool {
    let pid = i32::try_from(pid).ok().and_then(Pid::from_raw);
    pid.is_some_and(|pid| test_kill_process(pid) == Err(Errno::SRCH))
}

/// The process at the other end of `stream`, unless this PID namespace has no number for it.
#[allow(unsafe_code)]
pub fn pid_of(stream: &UnixStream) -> Option<u32> {
    // rustix's type for this cannot hold the 0 that stands for such a process.
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut len = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: `peer` is writable, and `len` is its size.
    unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut len,
        )
    };
    peer.pid.try_into().ok().filter(|&pid| pid != 0)
}

/// A variable that the process `pid` started with.
pub fn variable(pid: u32, name: &str) -> Option<OsString> {
    variables(pid)?.into_iter().find(|(other, _)| other == name).map(|(_, value)| value)
}

/// The command that started the process `pid`, with `option` before its arguments, if it runs `program`.
pub fn command_with(pid: u32, program: &str, option: &str) -> Option<Command> {
    let path = fs::read_link(format!("/proc/{pid}/exe")).ok().filter(|path| path.ends_with(program))?;
    let mut command = Command::new(path);
    command.arg(option).args(words(pid, "cmdline")?.into_iter().skip(1));
    command.env_clear().envs(variables(pid)?).current_dir(format!("/proc/{pid}/cwd"));
    Some(command)
}

fn variables(pid: u32) -> Option<Vec<(OsString, OsString)>> {
    let split = |variable: &OsString| {
        let mut parts = variable.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        Some((parts.next()?.into(), parts.next()?.into()))
    };
    Some(words(pid, "environ")?.iter().filter_map(split).collect())
}

fn words(pid: u32, list: &str) -> Option<Vec<OsString>> {
    let bytes = fs::read(format!("/proc/{pid}/{list}")).ok()?;
    let words = bytes.strip_suffix(b"\0").unwrap_or(&bytes).split(|&byte| byte == 0);
    Some(words.map(|word| OsStr::from_bytes(word).into()).collect())
}
