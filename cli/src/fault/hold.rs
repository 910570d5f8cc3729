//! `fault hold`: stored faults for the length of a test's block, which must fire in it.

use std::io::{self, BufRead as _};
use std::sync::mpsc;
use std::thread;

use anyhow::{Result, ensure};
use clap::Args;
use sk_soft_token::{Fault, JournalEntry, Token};

use super::Stored;
use crate::output;
use crate::process::{Exit, Signals};

/// Store faults until standard input has a line or ends, and fail if one never fired
///
/// This is for test fixtures. It prints the faults once they are in force, and leaves other stored
/// faults as they are.
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft fault hold no-up --times 1
  sk-soft fault hold unplugged --optional")]
pub struct Hold {
    #[command(flatten)]
    stored: Stored,
    /// They need not fire, as `unplugged` cannot on a device, which then gets no request
    #[arg(long)]
    optional: bool,
}

impl Hold {
    pub fn run(self, token: &Token) -> Result<Exit> {
        let stored = self.stored.list();
        let faults: Vec<_> = stored.iter().map(|stored| stored.fault.clone()).collect();
        for other in token.stored_faults()? {
            ensure!(!faults.contains(&other.fault), "the fault {} is stored already", other.fault);
        }
        let signals = Signals::catch()?;
        let mark = token.journal_mark()?;
        token.add_faults(stored)?;
        let names: Vec<_> = faults.iter().map(Fault::to_string).collect();
        let stopped = output::line(names.join(",")).map(|()| wait_for_input(signals));
        token.remove_faults(&faults)?;
        if let Some(exit) = stopped? {
            return Ok(exit);
        }

        let journal = token.journal_since(mark)?;
        for name in names.iter().filter(|_| !self.optional) {
            ensure!(has_fired(name, &journal), "the fault {name} never fired: {}", why_not(name, &journal));
        }
        Ok(Exit::SUCCESS)
    }
}

/// Returns the signal, if one comes first.
fn wait_for_input(signals: Signals) -> Option<Exit> {
    let (signalled, first) = mpsc::channel();
    let read = signalled.clone();
    thread::spawn(move || signalled.send(Some(signals.wait())));
    thread::spawn(move || {
        let _ = io::stdin().lock().skip_until(b'\n');
        read.send(None)
    });
    first.recv().ok().flatten()
}

/// A verifier sees nothing of a probe, or of a lie that a client meant to tell before the key refused to sign.
fn has_fired(name: &String, journal: &[JournalEntry]) -> bool {
    journal.iter().enumerate().filter(|(_, entry)| entry.faults.contains(name)).any(|(at, entry)| {
        let mut later = journal[at + 1..].iter().filter(|next| next.client == entry.client);
        match entry.operation.as_str() {
            "probe" => !entry.is_ok(),
            "login" => later
                .find(|next| matches!(next.operation.as_str(), "sign" | "login"))
                // A request that has seen the lie and refused is for some other key that ssh went on to.
                .is_none_or(|next| next.is_ok() || next.not_fired.contains(name)),
            _ => true,
        }
    })
}

fn why_not(name: &String, journal: &[JournalEntry]) -> String {
    match journal.last() {
        None => "the token got no request".into(),
        _ if journal.iter().any(|entry| entry.is_ok() && entry.not_fired.contains(name)) => {
            "it could not apply to the key or the request, or a later fault overruled it".into()
        }
        Some(JournalEntry { reason: Some(reason), .. }) => format!("the last request failed: {reason}"),
        Some(_) => "no request was one that it applies to".into(),
    }
}
