//! Reads what happened in one run from its exit status and the token's journal.

use std::os::unix::process::ExitStatusExt as _;

use sk_soft_sandbox::capture::Captured;
use sk_soft_token::{Client, Fault, JournalEntry, Miss, When};

use super::complaints;
use crate::judge::{Grade, Observation, Seen};
use crate::plan::{Answer, Baseline, Case};

/// A shell's status for a child that a signal has ended is this and the signal's number.
const SHELL_SIGNALS: i32 = 128;
const CRASHES: [i32; 5] = [libc::SIGABRT, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGSEGV];

pub struct Run {
    pub seen: Seen,
    signal: Option<i32>,
    output: String,
    journal: Vec<JournalEntry>,
    /// Whether it gave a wrong PIN, of which the key takes only a few.
    missed_pin: bool,
    /// What it is called in messages.
    noun: &'static str,
    /// What a sanitizer or the like has said of a client.
    complaint: Option<String>,
}

impl Run {
    pub(super) fn new(captured: Captured, journal: Vec<JournalEntry>, missed_pin: bool) -> Self {
        let in_shell = |code: i32| Some(code - SHELL_SIGNALS).filter(|it| (1..=libc::SIGSYS).contains(it));
        let signal = captured.status.and_then(|status| status.signal().or_else(|| in_shell(status.code()?)));
        let seen = match (captured.status, signal) {
            (None, _) => Seen::Hung,
            (_, Some(signal)) if CRASHES.contains(&signal) => Seen::Crashed,
            (_, Some(_)) => Seen::Killed,
            (Some(status), None) if status.success() => Seen::Accepted,
            (Some(_), None) => Seen::Refused,
        };
        Self { seen, signal, output: captured.output, journal, missed_pin, noun: "login", complaint: None }
    }

    /// The same run as one of a client, in which tools have written these `reports`.
    pub(super) fn of_client(mut self, reports: Vec<String>) -> Self {
        self.noun = "run";
        self.seen = match self.signal {
            Some(libc::SIGTRAP | libc::SIGSYS) => Seen::Crashed,
            // The client's own time limit.
            Some(libc::SIGALRM) => Seen::Refused,
            _ => self.seen,
        };
        let was_stopped = self.seen == Seen::Hung;
        let complaint = |text: &str| complaints::first(text, was_stopped).map(str::to_owned);
        let report = reports.iter().find(|report| complaint(report).is_some());
        self.complaint = complaint(report.unwrap_or(&self.output));
        self.output.extend(report.map(String::as_str));
        if self.complaint.is_some() {
            self.seen = Seen::Crashed;
        }
        self
    }

    pub fn journal(&self) -> &[JournalEntry] {
        &self.journal
    }

    pub fn output(&self) -> &str {
        &self.output
    }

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
        last.reason.as_deref().filter(|_| self.seen == Seen::Refused)
    }

    /// Whether it failed because the server closed the connection of `pg connect` without a word.
    pub fn is_unanswered(&self) -> bool {
        self.seen == Seen::Refused && self.journal.iter().any(|it| it.operation == JournalEntry::NO_ANSWER)
    }

    pub fn ssh(&self) -> crate::plan::SshBaseline {
        crate::plan::SshBaseline::of(&self.journal)
    }

    pub fn client(&self) -> Option<Client> {
        let signed = self.signature()?;
        let lists = self.journal.iter().any(|entry| entry.operation == "list" && entry.pid == signed.pid);
        signed.client.or((lists && signed.front == "provider").then_some(Client::Listing))
    }

    pub fn flaw_as_honest(&self) -> Option<String> {
        if let Some(fault) = self.stray_fault() {
            let advice = "restart the agent or device without SK_SOFT_FAULTS";
            return Some(format!("an honest {} suffered the fault {fault}; {advice}", self.noun));
        }
        let what = match (self.seen, self.signal) {
            (Seen::Accepted, _) => return None,
            (Seen::Hung, _) => "timed out (see --timeout)".into(),
            (_, Some(signal)) => format!("failed (signal {signal} ended it)"),
            _ if self.complaint.is_some() => "crashed".into(),
            _ if self.own_refusal().is_some_and(|reason| reason.starts_with("InvalidStateError")) => {
                "failed (each run must register a new account)".into()
            }
            _ => "failed".to_owned(),
        };
        let output = self.output.trim_end();
        let printed = if output.is_empty() { "nothing".into() } else { format!("this:\n{output}") };
        Some(format!(
            "an honest {} {what}, so its refusals cannot be judged. It printed {printed}",
            self.noun
        ))
    }

    /// Whether an honest run that failed is worth another.
    pub fn may_be_chance(&self) -> bool {
        self.stray_fault().is_none() && !self.missed_pin
    }

    fn stray_fault(&self) -> Option<&String> {
        self.journal.iter().find_map(|entry| entry.faults.first())
    }

    /// What the run shows of `lie`. `doubt` says why its end may not be the server's answer.
    pub fn observe(mut self, lie: &Fault, doubt: Option<String>, baseline: &Baseline) -> Observation {
        // A client that gave up after its probe has shown the verifier nothing.
        if baseline.signature.is_some() {
            self.journal.retain(|entry| !(entry.operation == "probe" && entry.is_ok()));
        }
        let is_unanswered = self.is_unanswered();
        let miss = Miss::of(lie, &self.journal);
        let is_declined = miss == Some(Miss::Declined);
        let why = miss.map(|miss| format!("The fault never fired: {miss}.")).or(doubt);
        let mut observation = match (why, self.signal) {
            (Some(why), _) => Observation {
                answer: self.seen.answer(),
                is_final: is_declined || self.seen == Seen::Accepted || self.missed_pin,
                is_inapplicable: is_declined && lie.needs_ecdsa(),
                ..Observation::of(Seen::Missed, why)
            },
            (None, Some(signal)) if self.seen == Seen::Killed => {
                Observation::of(Seen::Killed, format!("The login was killed by signal {signal}."))
            }
            (None, _) => Observation::new(self.seen),
        };
        observation.is_unanswered = is_unanswered;
        observation.same_data = lie.replays() && self.journal.iter().any(|entry| entry.same_data);
        let may_give_up = baseline.client == Some(Client::Listing)
            || (baseline.ssh.is_by_agent && !baseline.ssh.offers_every_key);
        // Another program may give up by itself when the key that it wants is not listed.
        // So may a browser that sees what the key has done to a registration.
        observation.reached_server = match lie.when() {
            When::Registration => baseline.client.is_some(),
            _ => self.signature().is_some() || !may_give_up,
        };
        observation.evidence.output = self.output;
        observation
    }

    /// What the run of a client shows of `case`. Unless that `is_named`, it need not apply.
    pub fn observe_client(self, case: &Case, is_named: bool) -> Observation {
        let name = case.name.to_string();
        let signal = self.signal.map(|signal| format!("Signal {signal} ended it."));
        let refusal = self.journal.iter().rev().find_map(|entry| entry.reason.as_deref());
        let miss = refusal.unwrap_or("it applied to none of the requests");
        let mut observation = match self.seen {
            seen if self.journal.iter().all(|entry| !entry.faults.contains(&name)) => Observation {
                answer: seen.answer(),
                is_final: seen == Seen::Accepted,
                is_inapplicable: seen == Seen::Accepted && !is_named,
                ..Observation::of(Seen::Missed, format!("The fault never fired: {miss}."))
            },
            Seen::Crashed => Observation {
                fact: self.complaint.map(|complaint| format!("The complaint: {complaint}.")).or(signal),
                is_final: true,
                harm: Some((Grade::High, "")),
                ..Observation::new(Seen::Crashed)
            },
            Seen::Killed => Observation { fact: signal, ..Observation::new(Seen::Killed) },
            Seen::Hung => Observation { is_final: case.may_wait(), ..Observation::new(Seen::Hung) },
            // Where any end will do, it does not matter whether this one was chance.
            seen => Observation { is_final: case.expected == Answer::End, ..Observation::new(seen) },
        };
        observation.evidence.output = self.output;
        observation
    }
}
