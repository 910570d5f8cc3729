//! The check of a client: each try is followed by an honest run, which must work again.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use sk_soft_token::{Fault, Token};

use super::{Session, Settings};
use crate::driver::command::ClientSettings;
use crate::judge::{Observation, Seen};
use crate::plan::{Case, Usage};
use crate::report::Report;

/// How long a device that is not the check's own may take to come back.
const REPLUG: Duration = Duration::from_millis(300);

const UNUSED: &str = "the command succeeded without the provider or the device, so there is nothing to check. \
                      Does it use this token? See `sk-soft status`";

/// `words` spell the client, and `variables` lead it to the provider of `token`.
pub fn check_client(
    settings: &Settings,
    client: ClientSettings<'_>,
    token: &Token,
    words: &[OsString],
    variables: Vec<(&'static str, OsString)>,
) -> Result<Report> {
    let mut session = Session::new(settings, token, words, variables)?;
    session.command.test_client(client)?;
    session.progress.set_message("an honest run");
    // With one shape of r, a client that fails on the other fails only in that one's case.
    session.command.lease.set_usual_shape(&session.shapes_to_try[0])?;
    session.baseline.usage = Some(session.survey()?);
    session.finish()
}

impl Session<'_> {
    /// A client may register only the first time, so the second run shows what each later one will do.
    fn survey(&mut self) -> Result<Usage> {
        self.honest()?;
        self.command.fix_key()?;
        let Some((run, _)) = self.honest_run()? else { return Ok(Usage::default()) };
        let usage = self.command.usage(&run)?;
        // Only the third starts from a key that was put back. No case must be blamed if that fails.
        self.honest()?;
        if usage.is_empty() && self.trouble.is_none() {
            self.trouble = Some(UNUSED.into());
        }
        Ok(usage)
    }

    pub(super) fn run_client_case(&mut self, at: usize) -> Result<()> {
        let case = self.records[at].case.clone();
        let is_named = case.is_named || self.settings.wishes.only.contains(&case.name);
        while self.wants_try(at) {
            let run = self.command.run_client(Some(&case))?;
            let observation = run.observe_client(&case, is_named);
            let (seen, evidence) = (observation.seen, observation.evidence.clone());
            // A crash is one, however many tries went well.
            if seen == Seen::Crashed {
                self.records[at].tries.clear();
            }
            self.records[at].add(observation);
            let aftermath = self.aftermath(&case)?;
            if matches!(seen, Seen::Crashed | Seen::Missed) {
                continue;
            }
            match aftermath {
                Some(fact) => {
                    let failure = Observation::of(Seen::LockedOut, fact);
                    self.records[at].tries = vec![Observation { is_final: true, evidence, ..failure }];
                }
                None => self.records[at].is_doubted = self.trouble.is_some(),
            }
        }
        Ok(())
    }

    /// Runs honestly after a try of `case`, and says what that has broken, if anything.
    ///
    /// A client that fails and then heals may have failed by chance. So that must follow each of several
    /// tries, and none of as many runs without one.
    fn aftermath(&mut self, case: &Case) -> Result<Option<&'static str>> {
        let (before, mut rounds, mut has_crashed) = (self.honest_runs, 0, false);
        while rounds < self.flakiness().tries_for_surprise() {
            if rounds > 0 {
                self.command.run_client(Some(case))?;
            }
            self.await_replug(case)?;
            let Some((last, failures)) = self.honest_run()? else { return Ok(None) };
            if self.trouble.is_some() {
                // A key that now refuses what it took before is no flaw of the client's.
                let is_key_well = self.baseline.usage.as_ref().is_some_and(|it| it.explains(last.journal()));
                return Ok(is_key_well.then_some("The honest run before it worked, and none after it did."));
            }
            if failures.is_empty() {
                break;
            }
            has_crashed |= failures.contains(&Seen::Crashed);
            if before.is_frequent() {
                break;
            }
            rounds += 1;
        }
        if rounds >= self.flakiness().tries_for_surprise() && self.is_steady(rounds)? {
            self.honest_runs = before;
            return Ok(Some("After each try, the next honest run failed."));
        }
        if has_crashed {
            self.trouble = Some(format!("an honest run crashed after {}, though not each time", case.name));
        }
        Ok(None)
    }

    /// Whether so many honest runs in a row work at once.
    fn is_steady(&mut self, runs: usize) -> Result<bool> {
        for _ in 0..runs {
            if !self.honest_run()?.is_some_and(|(_, failures)| failures.is_empty()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn await_replug(&self, case: &Case) -> Result<()> {
        if case.lie.as_ref().is_some_and(Fault::unplugs) && !self.command.has_own_device() {
            self.command.lease.set(None)?;
            std::thread::sleep(REPLUG);
        }
        Ok(())
    }
}
