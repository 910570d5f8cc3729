//! Runs a command for its verdict and its output, with a time limit.

use std::os::fd::{AsFd as _, BorrowedFd};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};

use crate::child::{Child, Role};
use crate::poll;
pub use crate::signals::Interrupted;
use crate::signals::Signals;
use crate::tail::Tail;

/// How long output may lag behind the command's end, as it does after `exec > >(tee log)`.
const LAG: Duration = Duration::from_millis(100);

/// How often to ask whether a command has had enough time.
const PACE: Duration = Duration::from_millis(50);

/// How a command ended.
pub struct Captured {
    /// `None` if it ran out of time.
    pub status: Option<ExitStatus>,
    /// The last 16 KiB of its stdout and stderr together.
    pub output: String,
}

/// Runs `command` with no input and no terminal. A time-out or a signal ends all that it has started.
/// If it ends by itself its daemons go on, and what they print later is dropped.
pub fn run(signals: &Signals, command: &mut Command, limit: Duration) -> Result<Captured> {
    run_until(signals, command, limit, &mut || false)
}

/// The same, but its time is also up once `has_had_enough` says so.
pub fn run_until(
    signals: &Signals,
    command: &mut Command,
    limit: Duration,
    has_had_enough: &mut dyn FnMut() -> bool,
) -> Result<Captured> {
    signals.check()?;
    let (tail, writer) = Tail::new().context("cannot make a pipe")?;
    command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
    let spawned = Child::spawn(command, Role::Detached, tail.fd());
    // The pipe cannot end while `command` holds it.
    command.stdout(Stdio::null()).stderr(Stdio::null());
    let mut child = spawned?;

    let start = Instant::now();
    loop {
        let next_look = Instant::now() + limit.saturating_sub(start.elapsed()).min(PACE);
        if read_until_end(&tail, &child, Some(signals.alarm()), Some(next_look))? {
            break;
        }
        if signals.check().is_ok() && start.elapsed() < limit && !has_had_enough() {
            continue;
        }
        child.stop();
        read_until_end(&tail, &child, None, None)?;
        drop(child);
        signals.check()?;
        return Ok(Captured { status: None, output: tail.text()? });
    }
    let status = child.wait()?;
    let deadline = Instant::now() + LAG;
    while tail.fd().is_some() && Instant::now() < deadline {
        poll::readable([tail.fd()], Some(deadline))?;
        tail.catch_up()?;
    }
    let output = tail.text()?;
    child.leave_daemons()?;
    Ok(Captured { status: Some(status), output })
}

/// Whether the command has ended before the `alarm` and the deadline.
fn read_until_end(
    tail: &Tail,
    child: &Child,
    alarm: Option<BorrowedFd>,
    deadline: Option<Instant>,
) -> Result<bool> {
    loop {
        match poll::readable([alarm, Some(child.as_fd()), tail.fd()], deadline)? {
            [false, true, _] => return Ok(true),
            [false, false, true] if deadline.is_none_or(|deadline| Instant::now() < deadline) => {
                tail.catch_up()?
            }
            _ => return Ok(false),
        }
    }
}
