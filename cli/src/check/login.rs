//! Runs one login, and reads from its exit status and the journal what happened.

use std::ffi::OsString;
use std::io::Write as _;
use std::os::unix::process::ExitStatusExt as _;
use std::process::ExitStatus;

use anyhow::Result;
use sk_soft_token::{Client, Fault, FaultLease, JournalEntry, Token, environment};

use super::Check;
use super::cases::Answer;
use crate::capture;
use crate::process::{self, Signals};

/// Runs the command, with sole control of the token's faults.
pub struct Runner<'a> {
    check: &'a Check,
    token: &'a Token,
    signals: Signals,
    variables: Vec<(&'static str, OsString)>,
    pub lease: FaultLease,
}

pub struct Login {
    pub answer: Answer,
    pub crashed: bool,
    pub output: String,
    pub journal: Vec<JournalEntry>,
}

impl<'a> Runner<'a> {
    pub fn new(check: &'a Check, token: &'a Token) -> Result<Self> {
        let signals = Signals::catch()?;
        let variables = crate::environment::variables(token)?;
        Ok(Self { check, token, signals, variables, lease: token.lease_faults()? })
    }

    pub fn log_in(&self, fault: Option<&Fault>) -> Result<Login> {
        self.lease.set(fault)?;
        let mark = self.token.journal_mark()?;
        let mut command = process::command(&self.check.command)?;
        command.envs(self.variables.clone()).env_remove(environment::FAULTS);
        let captured = capture::run(&self.signals, &mut command, self.check.timeout)?;
        if self.check.verbose {
            let _ = std::io::stderr().write_all(captured.output.as_bytes());
        }
        let answer = match captured.status {
            Some(status) if status.success() => Answer::Accept,
            Some(_) => Answer::Reject,
            None => Answer::Timeout,
        };
        let crashed = captured.status.is_some_and(is_crash);
        Ok(Login { answer, crashed, output: captured.output, journal: self.token.journal_since(mark)? })
    }
}

impl Login {
    /// The signature that the server judged: of two, the later.
    pub fn signature(&self) -> Option<&JournalEntry> {
        self.journal.iter().rfind(|entry| entry.operation == "sign" && entry.is_ok())
    }

    pub fn client(&self) -> Option<Client> {
        let signed = self.signature()?;
        let lists = self.journal.iter().any(|entry| entry.operation == "list" && entry.pid == signed.pid);
        signed.client.or((lists && signed.front == "provider").then_some(Client::Listing))
    }

    pub fn flaw_as_honest(&self) -> Option<String> {
        if let Some(fault) = self.journal.iter().find_map(|entry| entry.faults.first()) {
            let advice = "restart the agent or device without SK_SOFT_FAULTS";
            return Some(format!("an honest login suffered the fault {fault}; {advice}"));
        }
        let what = match self.answer {
            Answer::Accept => return None,
            Answer::Reject => "failed",
            Answer::Timeout => "timed out (see --timeout)",
        };
        let output = self.output.trim_end();
        let printed = if output.is_empty() { "nothing".into() } else { format!("this:\n{output}") };
        Some(format!("an honest login {what}, so its refusals cannot be judged. It printed {printed}"))
    }

    /// Whether the key signed without the fault, as one that cannot apply to it.
    pub fn declined(&self, fault: &Fault) -> bool {
        let name = fault.to_string();
        self.journal.iter().any(|entry| entry.is_ok() && entry.not_fired.contains(&name))
    }

    /// Why the fault did not reach the server, if it did not.
    pub fn miss(&self, fault: &Fault) -> Option<String> {
        let name = fault.to_string();
        let told = || self.journal.iter().filter(|entry| entry.faults.contains(&name));
        let failure = self.journal.iter().rfind(|entry| !entry.is_ok());
        // A client may mean to lie, and then be refused by the key: for want of a PIN, say.
        let key_failed = failure.is_some_and(|entry| entry.operation == "sign" && entry.not_fired.is_empty());
        if told().any(|entry| entry.operation == "sign" || !key_failed) {
            return None;
        }
        Some(match failure.and_then(|entry| entry.reason.as_ref()) {
            _ if self.declined(fault) => "The fault cannot apply to this key.".into(),
            Some(reason) => format!("The token signed nothing: {reason}."),
            None => "The token signed nothing.".into(),
        })
    }
}

/// Whether the login died of a fault of its own, itself or under a shell, which adds 128.
fn is_crash(status: ExitStatus) -> bool {
    let signal = status.signal().or_else(|| Some(status.code()? - 128));
    matches!(signal, Some(libc::SIGABRT | libc::SIGBUS | libc::SIGFPE | libc::SIGILL | libc::SIGSEGV))
}
