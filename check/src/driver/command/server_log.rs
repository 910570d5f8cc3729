//! Finds crashes in the log that `SK_SOFT_SERVER_LOG` names.

use std::fs::File;
use std::io::{BufRead as _, BufReader, Seek as _, SeekFrom};

use anyhow::{Context as _, Result};
use sk_soft_token::environment::SERVER_LOG;

/// What PostgreSQL logs of a process that has died, and what the sanitizers print. AddressSanitizer exits
/// with 1, which PostgreSQL takes for an ordinary refusal.
const SIGNS: [&str; 6] = [
    ") was terminated by signal ",
    "terminating any other active server processes",
    "PANIC:  ",
    "TRAP: ",
    "ERROR: AddressSanitizer: ",
    ": runtime error: ",
];

pub struct ServerLog(Option<BufReader<File>>);

impl ServerLog {
    /// Starts at the log's end. Without the variable there is never a crash in it.
    pub fn open() -> Result<Self> {
        let Some(path) = std::env::var_os(SERVER_LOG).filter(|path| !path.is_empty()) else {
            return Ok(Self(None));
        };
        let at_end = File::open(&path).and_then(|mut file| file.seek(SeekFrom::End(0)).map(|_| file));
        let file = at_end.with_context(|| format!("cannot read {SERVER_LOG}, {path:?}"))?;
        Ok(Self(Some(BufReader::new(file))))
    }

    pub fn is_named(&self) -> bool {
        self.0.is_some()
    }

    /// The first line that tells of a crash, among those that have come since the last call.
    pub fn new_crash(&mut self) -> Result<Option<String>> {
        let mut crash = None;
        for line in self.0.iter_mut().flat_map(|log| log.split(b'\n')) {
            let line = line.with_context(|| format!("cannot read {SERVER_LOG}"))?;
            let line = String::from_utf8_lossy(&line);
            if crash.is_none() && SIGNS.iter().any(|sign| line.contains(sign)) {
                crash = Some(line.trim().to_owned());
            }
        }
        Ok(crash)
    }
}
