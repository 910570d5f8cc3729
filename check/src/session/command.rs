//! The check of a lone command. Its runs share a token and a server, so their order matters.

mod client;
mod crash;

use std::ffi::OsString;

use anyhow::{Context as _, Result};
use indicatif::ProgressBar;
use sk_soft_token::{ClientLie, Fault, Step, Token, When};

pub use self::client::check_client;
use self::crash::CrashWatch;
use super::Settings;
use crate::driver::command::{Command, Run};
use crate::judge::{self, Flakiness, Observation, Record, Seen};
use crate::plan::{self, Answer, Baseline, Case};
use crate::report::Report;

/// `words` spell the command, and `variables` lead it to `token`.
pub fn check_command(
    settings: &Settings,
    token: &Token,
    words: &[OsString],
    variables: Vec<(&'static str, OsString)>,
) -> Result<Report> {
    for fault in &settings.wishes.other_keys {
        token.select_key(fault.value()).context("--other-key")?;
    }
    let mut session = Session::new(settings, token, words, variables)?;
    session.honest()?;
    // A command may register only the first time. If it does so again, there is a second account.
    if session.baseline.registration.is_some() {
        session.honest()?;
    }
    session.finish()
}

struct Session<'a> {
    settings: &'a Settings,
    token: &'a Token,
    command: Command<'a>,
    progress: ProgressBar,
    baseline: Baseline,
    records: Vec<Record>,
    /// The records that have had no good honest run after their latest try.
    unconfirmed: Vec<usize>,
    honest_runs: Flakiness,
    /// A verifier that fails on one shape of r fails half of all honest logins. So until the cases have
    /// shown which, an honest login that fails is tried with each of these in turn.
    shapes_to_try: Vec<Fault>,
    /// Whether the command ends when its registration is refused, once that has been tried.
    stops_at_refusal: Option<bool>,
    crashes: CrashWatch,
    trouble: Option<String>,
}

impl<'a> Session<'a> {
    fn new(
        settings: &'a Settings,
        token: &'a Token,
        words: &'a [OsString],
        variables: Vec<(&'static str, OsString)>,
    ) -> Result<Self> {
        Ok(Self {
            settings,
            token,
            command: Command::new(settings, token, words, variables)?,
            progress: settings.progress(),
            baseline: Baseline::default(),
            records: Vec::new(),
            unconfirmed: Vec::new(),
            honest_runs: Flakiness::default(),
            shapes_to_try: Case::catalogue().iter().filter_map(Case::other_shape).collect(),
            stops_at_refusal: None,
            crashes: CrashWatch::new(settings)?,
            trouble: None,
        })
    }

    /// Runs the cases that suit the baseline.
    fn finish(mut self) -> Result<Report> {
        let Settings { wishes, terms, .. } = self.settings;
        self.records = plan::cases(wishes, &self.baseline).into_iter().map(Record::new).collect();
        self.run_cases()?;
        let flakiness = self.flakiness();
        Ok(Report::new(&self.records, (self.baseline, flakiness), self.trouble, (wishes, terms)))
    }

    fn flakiness(&self) -> Flakiness {
        self.honest_runs.with(&self.records, true)
    }

    fn wants_try(&self, at: usize) -> bool {
        self.trouble.is_none() && self.records[at].wants_another_try(&self.flakiness())
    }

    /// A chance failure late in one pass calls the earlier answers into doubt, so another pass follows.
    fn run_cases(&mut self) -> Result<()> {
        let mut order = Vec::from_iter(0..self.records.len());
        order.sort_by_key(|&at| {
            let case = &self.records[at].case;
            (case.is_malformed(), case.leaves_mark(), !case.is_common())
        });
        self.progress.set_length(0);
        loop {
            let flakiness = self.flakiness();
            judge::revise(&mut self.records, &flakiness);
            let open: Vec<_> = order.iter().copied().filter(|&at| self.wants_try(at)).collect();
            if open.is_empty() {
                return Ok(());
            }
            self.progress.inc_length(open.len() as u64);
            for at in open {
                self.progress.set_message(self.records[at].case.name.to_string());
                self.run_case(at)?;
                self.progress.inc(1);
            }
            self.confirm()?;
        }
    }

    fn run_case(&mut self, at: usize) -> Result<()> {
        let case = self.records[at].case.clone();
        let Some(lie) = &case.lie else { return Ok(()) };
        if case.client.is_some() {
            return self.run_client_case(at);
        }
        if let Some(setup) = case.setup.as_ref().filter(|setup| self.was_refused(setup)) {
            self.records[at]
                .add(Observation::inapplicable(format!("It needs {setup}, which did not get in.")));
        }
        while self.wants_try(at) {
            self.prepare(&case)?;
            if self.trouble.is_some() {
                break;
            }
            self.crashes.forget()?;
            let observation = self.observe(&case, lie)?;
            // A counter that the server has stored must not lock the honest login out.
            if let Some(stored) = lie.fixed_counter().filter(|_| case.leaves_mark())
                && observation.seen == Seen::Accepted
            {
                self.token.set_counter(stored.max(self.token.counter()?))?;
            }
            self.records[at].add(observation);
            self.unconfirmed.push(at);
            self.look_for_crash(at)?;
        }
        let seen = self.records[at].seen();
        if let Some(shape) = case.other_shape().filter(|_| seen == Some(Seen::Refused)) {
            self.command.lease.set_usual_shape(&shape)?;
            self.shapes_to_try.clear();
            // The honest logins that failed so far did not fail by chance.
            self.honest_runs = Flakiness::default();
        }
        // A web server may limit failed logins for a while, and be well again by the next honest one.
        if self.baseline.is_passkey() && seen != Some(Seen::Accepted) { self.confirm() } else { Ok(()) }
    }

    fn was_refused(&self, fault: &Fault) -> bool {
        self.records.iter().any(|it| it.case.lie.as_ref() == Some(fault) && it.seen() == Some(Seen::Refused))
    }

    fn prepare(&mut self, case: &Case) -> Result<()> {
        if let Some(jump) = case.counter_jump() {
            let counter = self.token.counter()?;
            self.token.set_counter(counter.checked_add(jump).unwrap_or(counter))?;
            return self.honest();
        }
        if case.follows_honest() { self.confirm() } else { Ok(()) }
    }

    fn confirm(&mut self) -> Result<()> {
        if self.unconfirmed.is_empty() { Ok(()) } else { self.honest() }
    }

    fn honest(&mut self) -> Result<()> {
        self.honest_run().map(drop)
    }

    /// Runs honestly until that gets in, or has failed too often for chance. Gives the last run, if there
    /// was one, and the failures.
    fn honest_run(&mut self) -> Result<Option<(Run, Vec<Seen>)>> {
        let (mut failures, mut last) = (Vec::new(), None);
        while self.trouble.is_none() {
            self.crashes.forget()?;
            let run = self.command.run(&[])?;
            let flaw = run.flaw_as_honest();
            // A run that failed half-way says less than the one before it.
            if flaw.is_none() || !self.baseline.is_passkey() {
                self.command.describe(&run, &mut self.baseline)?;
            }
            self.trouble = self.honest_crash()?;
            if self.trouble.is_some() {
                break;
            }
            if flaw.is_none() {
                self.honest_runs.add(&failures);
                self.unconfirmed.clear();
                return Ok(Some((run, failures)));
            }
            failures.push(run.seen);
            let tries = match self.baseline.usage {
                Some(_) => self.flakiness().tries_for_blame(run.seen),
                None => self.flakiness().tries_for_honest(run.seen),
            };
            if failures.len() >= tries || !run.may_be_chance() {
                self.trouble = flaw;
            } else if run.signature().is_some() && !self.shapes_to_try.is_empty() {
                self.shapes_to_try.rotate_left(1);
                self.command.lease.set_usual_shape(&self.shapes_to_try[0])?;
            }
            last = Some(run);
        }
        for at in self.unconfirmed.drain(..) {
            self.records[at].is_doubted = true;
        }
        Ok(last.map(|run| (run, failures)))
    }

    fn observe(&mut self, case: &Case, lie: &Fault) -> Result<Observation> {
        // An agent offers every key, so it cannot know which one the server takes.
        let other =
            case.tells(ClientLie::OtherKey).then(|| self.token.select_key(lie.value()).ok()).flatten();
        let honest = self.baseline.signature.as_ref().filter(|_| self.baseline.ssh.is_by_agent);
        if other.zip(honest).is_some_and(|(other, honest)| Some(other.short_id()) == honest.key) {
            return Ok(Observation::of(Seen::Missed, "That is the key of the honest login."));
        }
        let mut run = self.command.run(&Vec::from_iter(case.setups().into_iter().chain([lie.clone()])))?;
        let also_with =
            case.trial.filter(|_| self.baseline.has_allow_list()).map_or(&[][..], |it| it.also_with);
        for other in also_with {
            if run.seen == Seen::Refused {
                run = self.command.run(&[other.parse()?, lie.clone()])?;
            }
        }
        let doubt = self.attribute(&mut run, case)?;
        let caveat = if case.tells(ClientLie::OtherKey) { self.caveat(lie, &run) } else { None };
        let observation = Observation { caveat, ..run.observe(lie, doubt, &self.baseline) };
        super::ssh::refine(&mut self.command, &self.baseline, (case, lie), observation)
    }

    /// Makes what `run` saw the server's answer to the lie, or says why that cannot be known.
    fn attribute(&mut self, run: &mut Run, case: &Case) -> Result<Option<String>> {
        if let Some(login) = run.login_after_registration().filter(|_| case.when == When::Registration) {
            let is_other_key = login.is_ok() && login.key != run.registration().and_then(|it| it.key.clone());
            // The server has taken the key, and then offered no id that the key knows.
            let is_unlisted = run.own_refusal().is_some_and(|reason| reason.starts_with("NotAllowedError"));
            if case.step == Some(Step::Lasting) && is_unlisted {
                return Ok(None);
            }
            // A command that stops at a refusal has shown, by going on, that there was none.
            let is_unclear = run.seen == Seen::Refused || run.seen == Seen::Accepted && is_other_key;
            if case.right != Some(Answer::Accept) && is_unclear && self.stops_at_refusal()? {
                run.seen = Seen::Accepted;
            } else if is_other_key && self.baseline.has_new_account() {
                return Ok(Some(
                    "The command logged in with another key than the one that it registered.".into(),
                ));
            }
        }
        Ok(run.own_refusal().map(|reason| format!("The client itself refused, not the server: {reason}.")))
    }

    /// Tries a registration that every server refuses: it has the first lie of each of four steps.
    fn stops_at_refusal(&mut self) -> Result<bool> {
        if let Some(stops) = self.stops_at_refusal {
            return Ok(stops);
        }
        let catalogue = Case::catalogue();
        let first_of =
            |step| catalogue.iter().find(|it| it.place() == Some((When::Registration, step)))?.lie.clone();
        let steps = [Step::CeremonyType, Step::Challenge, Step::Origin, Step::RelyingParty];
        let lies: Vec<_> = steps.into_iter().filter_map(first_of).collect();
        let mut stops = true;
        // A lost request stops any command.
        for _ in 0..self.flakiness().tries_for_surprise() {
            stops = stops && self.command.run(&lies)?.login_after_registration().is_none();
        }
        self.stops_at_refusal = Some(stops);
        Ok(stops)
    }

    /// Another account's key must differ from the honest one in nothing else that a server may refuse.
    fn caveat(&self, lie: &Fault, run: &Run) -> Option<&'static str> {
        let other = self.token.select_key(lie.value()).ok()?;
        if Some(other.cose_algorithm()) != self.baseline.algorithm {
            return Some("The other key has another algorithm, which may be what the server refused.");
        }
        (run.signature()?.flags != self.baseline.signature.as_ref()?.flags)
            .then_some("The other key signed with other flags, which may be what the server refused.")
    }
}
