//! Tells a server's crash from its refusal. PostgreSQL has a process for each login, so the next one works.

use std::time::{Duration, Instant};

use anyhow::Result;
use sk_soft_token::{ClientLie, Step};

use super::Session;
use crate::Settings;
use crate::driver::command::ServerLog;
use crate::judge::{Grade, Observation, Seen};
use crate::plan::{Answer, Case};

/// How long a server that has crashed may turn everyone away, and how often it is asked meanwhile.
const RECOVERY: Duration = Duration::from_secs(10);
const PACE: Duration = Duration::from_millis(100);

const CRASH: &str = "A crash is no refusal, even if the next login works.";
const OUTAGE: &str =
    "The honest login just before got in, and those after it failed until the server came back.";
const SILENCE: &str = "It answers other lies with an error, so its process for this one has most likely crashed. \
                       To be sure, name its log in SK_SOFT_SERVER_LOG.";

pub struct CrashWatch {
    log: ServerLog,
    patience: Duration,
    /// Whether closing the connection is the server's way to refuse, once that has been tried.
    refuses_silently: Option<bool>,
}

impl CrashWatch {
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self { log: ServerLog::open()?, patience: RECOVERY.min(settings.timeout), refuses_silently: None })
    }

    /// What the log has so far is not the next try's doing.
    pub fn forget(&mut self) -> Result<()> {
        self.log.new_crash().map(drop)
    }
}

impl Session<'_> {
    /// Corrects the latest try of a case if the server has crashed on it, and lets the server recover.
    pub(super) fn look_for_crash(&mut self, at: usize) -> Result<()> {
        let record = &self.records[at];
        let refusal = record.tries.last().filter(|it| it.seen == Seen::Refused);
        let is_unanswered = refusal.is_some_and(|it| it.is_unanswered);
        let is_suspect = is_unanswered && record.case.is_postgres_damage();
        let may_crash = record.case.is_malformed() || refusal.is_some() && self.crashes.log.is_named();
        // That a lie got in is the graver finding.
        let is_let_in = record.seen() == Some(Seen::Accepted) && record.case.expected == Answer::Reject;
        let may_kill = record.case.is_malformed() && !is_let_in;

        let mut logged = self.crashes.log.new_crash()?;
        if logged.is_none() && !may_crash {
            return Ok(());
        }
        // By the time that it takes a login, the server has logged what became of the one before.
        let failures = self.await_recovery()?;
        logged = logged.or(self.crashes.log.new_crash()?);
        let crash = if let Some(line) = logged {
            if let Some(trouble) = self.crash_of_every_login()? {
                self.trouble = Some(trouble);
                self.records[at].tries.clear();
                return Ok(());
            }
            Observation {
                mishap: Some("crashed the server"),
                harm: Some((Grade::High, CRASH)),
                is_final: true,
                ..Observation::of(Seen::Crashed, format!("Its log says: {line}."))
            }
        } else if self.trouble.is_some() {
            return Ok(());
        } else if may_kill && failures.len() >= self.flakiness().tries_for_surprise() {
            Observation {
                mishap: Some("killed the server"),
                harm: Some((Grade::Medium, OUTAGE)),
                is_final: true,
                ..Observation::new(Seen::Crashed)
            }
        } else if is_suspect && !self.refuses_silently()? {
            Observation {
                mishap: Some("made the server hang up"),
                harm: Some((Grade::Medium, SILENCE)),
                ..Observation::new(Seen::Crashed)
            }
        } else {
            self.honest_runs.add(&failures);
            return Ok(());
        };
        let tries = &mut self.records[at].tries;
        let evidence = tries.pop().map(|it| it.evidence).unwrap_or_default();
        // A crash that is certain happened, whatever the other tries came to.
        tries.retain(|_| !crash.is_final);
        tries.push(Observation { evidence, ..crash });
        Ok(())
    }

    /// The trouble, if the log tells of a crash in the honest run that has just ended. A client is not judged
    /// by its server.
    pub(super) fn honest_crash(&mut self) -> Result<Option<String>> {
        let line = self.crashes.log.new_crash()?.filter(|_| !self.command.is_client());
        Ok(line.map(|line| {
            format!("an honest login crashed the server, so no case can be blamed. Its log says: {line}")
        }))
    }

    /// The same for two more honest runs. The first may only see the last lines of a case's crash.
    fn crash_of_every_login(&mut self) -> Result<Option<String>> {
        let mut trouble = None;
        for _ in 0..2 {
            if self.trouble.is_some() {
                return Ok(None);
            }
            self.await_recovery()?;
            trouble = self.honest_crash()?;
            if trouble.is_none() {
                break;
            }
        }
        Ok(trouble)
    }

    /// Runs honestly until that gets in, and gives the failures before it.
    fn await_recovery(&mut self) -> Result<Vec<Seen>> {
        let (start, mut failures) = (Instant::now(), Vec::new());
        while start.elapsed() < self.crashes.patience {
            let run = self.command.run(&[])?;
            if run.flaw_as_honest().is_none() {
                self.unconfirmed.clear();
                return Ok(failures);
            }
            failures.push(run.seen);
            std::thread::sleep(PACE);
        }
        self.honest()?;
        Ok(failures)
    }

    /// Tries well-formed lies: one that is refused in the TLS handshake, and one that is refused after it.
    fn refuses_silently(&mut self) -> Result<bool> {
        if let Some(is_silent) = self.crashes.refuses_silently {
            return Ok(is_silent);
        }
        let told = || Case::catalogue().iter().filter(|it| self.baseline.why_untold(it).is_none());
        let early = told().find(|it| it.tells(ClientLie::OtherChallenge));
        let late = told().find(|it| it.step == Some(Step::Signature));
        let mut is_silent = false;
        for lie in early.into_iter().chain(late).filter_map(|case| case.lie.clone()) {
            is_silent |= self.command.run(&[lie])?.is_unanswered();
        }
        self.crashes.refuses_silently = Some(is_silent);
        Ok(is_silent)
    }
}
