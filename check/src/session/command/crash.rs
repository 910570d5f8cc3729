//! Tells a server's crash from its refusal. PostgreSQL has a process for each login, so the next one works.

use std::time::{Duration, Instant};

use anyhow::Result;
use sk_soft_token::{ClientLie, Step};

use super::Session;
use crate::Settings;
use crate::driver::command::ServerLog;
use crate::judge::{Grade, Observation, Seen};
use crate::plan::Case;

/// How long a server that has crashed may turn everyone away, and how often it is asked meanwhile.
const RECOVERY: Duration = Duration::from_secs(10);
const PACE: Duration = Duration::from_millis(100);

const CRASH: &str = "A crash is no refusal, even if the next login works.";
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

        let mut logged = self.crashes.log.new_crash()?;
        if logged.is_some() || may_crash {
            // By the time that it takes a login, the server has logged what became of the one before.
            self.await_recovery()?;
            logged = logged.or(self.crashes.log.new_crash()?);
        }
        let crash = if let Some(line) = logged {
            Observation {
                mishap: Some("crashed the server"),
                harm: Some((Grade::High, CRASH)),
                is_final: true,
                ..Observation::of(Seen::Crashed, format!("Its log says: {line}."))
            }
        } else if is_suspect && self.trouble.is_none() && !self.refuses_silently()? {
            Observation {
                mishap: Some("made the server hang up"),
                harm: Some((Grade::Medium, SILENCE)),
                ..Observation::new(Seen::Crashed)
            }
        } else {
            return Ok(());
        };
        let tries = &mut self.records[at].tries;
        let evidence = tries.pop().map(|it| it.evidence).unwrap_or_default();
        // A crash that is in the log happened, whatever the other tries came to.
        tries.retain(|_| !crash.is_final);
        tries.push(Observation { evidence, ..crash });
        Ok(())
    }

    /// The honest logins that fail meanwhile do not fail by chance.
    fn await_recovery(&mut self) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < self.crashes.patience {
            if self.command.run(&[])?.flaw_as_honest().is_none() {
                self.unconfirmed.clear();
                return Ok(());
            }
            std::thread::sleep(PACE);
        }
        self.honest()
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
