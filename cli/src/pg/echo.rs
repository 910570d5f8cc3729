//! Copies a patched server's log to stderr.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;

use crate::output;

const POLL: Duration = Duration::from_millis(10);
/// What follows the process id in the dozen lines with which the patch traces every login.
const TRACE: &str = "LOG:  FIDO2 TLS: ";
/// For how many processes a line is held back. Most never log another.
const HELD_LIMIT: usize = 4096;

/// Follows the log from now on, and catches up when dropped.
pub struct Echo(Option<(Sender<()>, JoinHandle<()>)>);

impl Echo {
    pub fn start(log: &File, with_trace: bool) -> Result<Self> {
        let mut reader = Reader {
            place: log.metadata()?.len(),
            log: log.try_clone()?,
            unfinished: Vec::new(),
            with_trace,
            held: HashMap::new(),
        };
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            while stopped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                reader.catch_up();
            }
            reader.catch_up();
        });
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Echo {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

struct Reader {
    log: File,
    place: u64,
    unfinished: Vec<u8>,
    with_trace: bool,
    /// Each process's latest line of trace. If a failure follows, that line may be its only reason.
    held: HashMap<String, String>,
}

impl Reader {
    fn catch_up(&mut self) {
        let mut buffer = [0; 8192];
        while let Ok(count @ 1..) = self.log.read_at(&mut buffer, self.place) {
            self.place += count as u64;
            self.unfinished.extend(&buffer[..count]);
        }
        let end = self.unfinished.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let finished: Vec<_> = self.unfinished.drain(..end).collect();
        String::from_utf8_lossy(&finished).lines().for_each(|line| self.show(line.trim_start()));
    }

    fn show(&mut self, line: &str) {
        let (process, text) = line.split_once(' ').unwrap_or_default();
        if text.starts_with(TRACE) && !self.with_trace {
            if self.held.len() >= HELD_LIMIT {
                self.held.clear();
            }
            self.held.insert(process.to_owned(), line.to_owned());
            return;
        }
        for line in self.held.remove(process).as_deref().into_iter().chain([line]) {
            output::message(format_args!("postgres: {}", output::printable(line)));
        }
    }
}
