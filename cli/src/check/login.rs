//! Runs one login, and reads from its exit status and the journal what happened.

use std::ffi::OsString;
use std::io::Write as _;
use std::os::unix::process::ExitStatusExt as _;
use std::process::ExitStatus;

use anyhow::Result;
use sk_soft_token::{Client, Credential, Fault, FaultLease, JournalEntry, Token, environment, rp_hash};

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
    /// The passkey that it has registered, unless that took the place of another.
    pub added: Option<Credential>,
}

impl<'a> Runner<'a> {
    pub fn new(check: &'a Check, token: &'a Token) -> Result<Self> {
        let signals = Signals::catch()?;
        let variables = crate::environment::variables(token)?;
        Ok(Self { check, token, signals, variables, lease: token.lease_faults()? })
    }

    pub fn log_in(&self, faults: &[Fault]) -> Result<Login> {
        self.lease.set_all(faults)?;
        let (mark, keys) = (self.token.journal_mark()?, self.token.resident_count()?);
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
        let journal = self.token.journal_since(mark)?;
        let mut login = Login { answer, crashed, output: captured.output, journal, added: None };
        if let Some(JournalEntry { application: Some(rp_id), key, .. }) = login.registration()
            && self.token.resident_count()? > keys
        {
            let mut passkeys = self.token.resident_credentials_for(&rp_hash(rp_id))?.into_iter();
            login.added = passkeys.find(|it| Some(it.short_id()) == *key);
        }
        Ok(login)
    }
}

impl Login {
    /// The signature that the server judged: of two, the later.
    pub fn signature(&self) -> Option<&JournalEntry> {
        self.journal.iter().rfind(|entry| entry.operation == "sign" && entry.is_ok())
    }

    /// The latest request of this kind by `sk-soft webauthn`, be it refused or not.
    pub fn passkey_entry(&self, operation: &str) -> Option<&JournalEntry> {
        self.journal
            .iter()
            .rfind(|entry| entry.operation == operation && entry.client == Some(Client::Webauthn))
    }

    /// The registration of a passkey. Through the device it counts only if no login is there to be judged.
    pub fn registration(&self) -> Option<&JournalEntry> {
        let is_passkey = |entry: &&JournalEntry| {
            let is_web = entry.application.as_ref().is_some_and(|it| !it.starts_with("ssh:"));
            entry.operation == "enroll" && entry.front == "ctap2" && entry.is_ok() && is_web
        };
        let on_device = || self.journal.iter().rfind(is_passkey).filter(|_| self.signature().is_none());
        self.passkey_entry("enroll").or_else(on_device)
    }

    /// The login that it went on to after a registration.
    pub fn login_after_registration(&self) -> Option<&JournalEntry> {
        let mut ceremonies = self.journal.iter().rev().filter(|entry| entry.client == Some(Client::Webauthn));
        ceremonies.next().filter(|last| last.operation == "sign" && self.passkey_entry("enroll").is_some())
    }

    /// Why it failed, if `sk-soft webauthn` itself refused the last ceremony.
    pub fn own_refusal(&self) -> Option<&str> {
        let last = self.journal.iter().rfind(|entry| entry.client == Some(Client::Webauthn))?;
        last.reason.as_deref().filter(|_| self.answer == Answer::Reject)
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
            _ if self.own_refusal().is_some_and(|reason| reason.starts_with("InvalidStateError")) => {
                "failed (each run must register a new account)"
            }
            Answer::Reject | Answer::Policy => "failed",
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
        if told().any(|entry| matches!(entry.operation.as_str(), "sign" | "enroll") || !key_failed) {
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
