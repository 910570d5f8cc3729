//! `log`: the journal.

use anyhow::Result;
use clap::Args;
use sk_soft_token::{JournalEntry, Token};

use crate::output::{self, or_dash};
use crate::process::Exit;

/// Print what the token was asked and what it did, oldest first
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft log --last 5
  sk-soft log --json | jq '.[-1].faults'")]
pub struct Log {
    /// Print only the latest N entries
    #[arg(long, value_name = "N")]
    last: Option<usize>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl Log {
    pub fn run(self, token: &Token) -> Result<Exit> {
        let mut entries = token.journal()?;
        entries.drain(..self.last.map_or(0, |last| entries.len().saturating_sub(last)));
        if self.json {
            output::json(&entries)?;
        } else {
            let header = [
                "TIME",
                "PID",
                "FRONT",
                "OPERATION",
                "APPLICATION",
                "KEY",
                "FLAGS",
                "COUNTER",
                "FAULTS",
                "RESULT",
            ];
            output::table(header, entries.into_iter().map(row))?;
        }
        Ok(Exit::SUCCESS)
    }
}

fn row(entry: JournalEntry) -> [String; 10] {
    let not_fired = entry.not_fired.iter().map(|fault| format!("{fault} (not fired)"));
    let faults: Vec<_> = entry.faults.into_iter().chain(not_fired).collect();
    [
        entry.time,
        entry.pid.to_string(),
        entry.front,
        entry.operation,
        or_dash(entry.application),
        or_dash(entry.key),
        or_dash(entry.flags.map(|flags| format!("{flags:#04x}"))),
        or_dash(entry.counter),
        or_dash((!faults.is_empty()).then(|| faults.join(","))),
        entry.reason.map_or(entry.result.clone(), |reason| format!("{}: {reason}", entry.result)),
    ]
}
