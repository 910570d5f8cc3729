//! Runs the logins in order, and judges each from its exit status and the journal.

use std::ffi::OsString;
use std::io::Write as _;
use std::os::unix::process::ExitStatusExt as _;
use std::process::ExitStatus;

use anyhow::Result;
use sk_soft_token::{Fault, FaultLease, JournalEntry, Token, environment};

use super::cases::{Answer, Case};
use super::report::{Outcome, Report, Verdict};
use super::{Check, Format, text};
use crate::capture;
use crate::process::{self, Signals};

pub fn run(check: &Check, token: &Token, cases: Vec<Case>) -> Result<Report> {
    let signals = Signals::catch()?;
    let variables = crate::environment::variables(token)?;
    let lease = token.lease_faults()?;
    let mut session = Session {
        check,
        token,
        signals,
        variables,
        lease,
        report: Report::default(),
        confirmed: 0,
        signs: false,
    };
    session.show(text::header)?;
    session.honest()?;
    for case in cases {
        if case.needs_honest_run() && !session.is_confirmed() {
            session.honest()?;
        }
        session.case(&case)?;
    }
    if !session.is_confirmed() {
        session.honest()?;
    }
    session.report.note_gaps();
    Ok(session.report)
}

struct Session<'a> {
    check: &'a Check,
    token: &'a Token,
    signals: Signals,
    variables: Vec<(&'static str, OsString)>,
    lease: FaultLease,
    report: Report,
    /// How many of the cases have had a good honest login after them.
    confirmed: usize,
    /// Whether an honest login asks for a signature proper, and not only for silent ones.
    signs: bool,
}

struct Login {
    answer: Answer,
    crashed: bool,
    output: String,
    journal: Vec<JournalEntry>,
}

impl Session<'_> {
    fn is_confirmed(&self) -> bool {
        self.confirmed == self.report.cases.len()
    }

    fn honest(&mut self) -> Result<()> {
        if self.report.trouble.is_some() {
            return Ok(());
        }
        let login = self.login(None)?;
        self.report.trouble = login.flaw_as_honest();
        self.signs = login.journal.iter().any(|entry| entry.operation == "sign");
        self.show(|| text::honest_row(login.answer, self.report.trouble.is_none()))?;
        if self.report.trouble.is_some() {
            // A dead server refuses everything, or hangs. What it accepted, it did accept.
            let doubtful = self.report.cases[self.confirmed..].iter_mut();
            for case in doubtful.filter(|case| case.fired && case.observed != Some(Answer::Accept)) {
                case.verdict = Verdict::Unconfirmed;
                case.why = Some("The next honest login failed too, so this one proves nothing.".into());
            }
        }
        self.confirmed = self.report.cases.len();
        Ok(())
    }

    fn case(&mut self, case: &Case) -> Result<()> {
        let mut outcome = Outcome {
            fault: case.fault.clone(),
            expected: case.expected,
            observed: None,
            fired: false,
            verdict: Verdict::NotExercised,
            why: Some("An honest login failed, so this case was not run.".into()),
            reproduce: self.check.reproducer(self.token, case)?,
            output: String::new(),
            inapplicable: false,
        };
        if self.report.trouble.is_none() {
            let mut login = self.login(Some(&case.fault))?;
            // A client that gave up after its probe has shown the verifier nothing.
            login.journal.retain(|entry| !(self.signs && entry.operation == "probe" && entry.is_ok()));
            login.judge(case, &mut outcome);
        }
        self.show(|| text::case_row(&outcome))?;
        self.report.cases.push(outcome);
        Ok(())
    }

    fn login(&self, fault: Option<&Fault>) -> Result<Login> {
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

    fn show(&self, print: impl FnOnce() -> std::io::Result<()>) -> std::io::Result<()> {
        if self.check.format == Format::Text { print() } else { Ok(()) }
    }
}

impl Login {
    fn flaw_as_honest(&self) -> Option<String> {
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

    fn judge(self, case: &Case, outcome: &mut Outcome) {
        let name = case.fault.to_string();
        outcome.fired = self.journal.iter().any(|entry| entry.faults.contains(&name));
        let declined = self.journal.iter().any(|entry| entry.is_ok() && entry.not_fired.contains(&name));
        outcome.inapplicable = declined && case.fault.needs_ecdsa();
        (outcome.verdict, outcome.why) = match self.answer {
            _ if !outcome.fired => {
                let why = if declined {
                    "The fault cannot apply to this key."
                } else {
                    "The token signed nothing."
                };
                (Verdict::NotExercised, Some(why.into()))
            }
            Answer::Timeout => (Verdict::Finding, Some("The login hung, which is no refusal.".into())),
            _ if self.crashed => (Verdict::Finding, Some("The login crashed, which is no refusal.".into())),
            answer if answer == case.expected => (Verdict::Pass, None),
            _ => (Verdict::Finding, Some(case.why())),
        };
        outcome.observed = Some(self.answer);
        outcome.output = self.output;
    }
}

/// Whether the login died of a fault of its own, itself or under a shell, which adds 128.
fn is_crash(status: ExitStatus) -> bool {
    let signal = status.signal().or_else(|| Some(status.code()? - 128));
    matches!(signal, Some(libc::SIGABRT | libc::SIGBUS | libc::SIGFPE | libc::SIGILL | libc::SIGSEGV))
}
