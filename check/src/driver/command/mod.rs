//! The driver of a lone command, whose one action is a whole run under some faults.

mod client;
mod complaints;
mod run;
mod server_log;

use std::ffi::OsString;
use std::io::Write as _;

use anyhow::Result;
use sk_soft_sandbox::capture;
use sk_soft_sandbox::process::{self, Signals};
use sk_soft_sandbox::scratch::Scratch;
use sk_soft_token::{Client, Credential, Fault, FaultLease, JournalEntry, Token, When, environment, rp_hash};

use self::client::Bench;
pub use self::client::{ClientSettings, Device};
pub use self::run::Run;
pub use self::server_log::ServerLog;
use crate::Settings;
use crate::judge::Seen;
use crate::plan::Baseline;

/// Has the pytest plugin and the Node module take this token, where they would make a new one.
pub const CHECKED_TOKEN: &str = "SK_SOFT_CHECK";

/// Runs the command, with sole control of the token's faults.
pub struct Command<'a> {
    settings: &'a Settings,
    token: &'a Token,
    words: &'a [OsString],
    variables: Vec<(&'static str, OsString)>,
    signals: Signals,
    folder: Scratch,
    pub lease: FaultLease,
    /// The passkeys of the first honest run and of the latest. The others are removed, as they would soon
    /// fill a small token.
    first: Option<Credential>,
    latest: Option<Credential>,
    /// Set if the command is a client under test.
    bench: Option<Bench<'a>>,
}

impl<'a> Command<'a> {
    pub fn new(
        settings: &'a Settings,
        token: &'a Token,
        words: &'a [OsString],
        variables: Vec<(&'static str, OsString)>,
    ) -> Result<Self> {
        let signals = Signals::catch()?;
        let lease = token.lease_faults()?;
        Ok(Self {
            settings,
            token,
            words,
            variables,
            signals,
            folder: Scratch::new()?,
            lease,
            first: None,
            latest: None,
            bench: None,
        })
    }

    pub fn run(&mut self, faults: &[Fault]) -> Result<Run> {
        if self.is_client() && faults.is_empty() {
            return self.run_client(None);
        }
        let (mark, keys, pin_tries) =
            (self.token.journal_mark()?, self.token.resident_count()?, self.pin_tries()?);
        // After the mark, since a device journals `unplugged` as soon as it is stored.
        self.lease.set_all(faults)?;
        let captured = capture::run(&self.signals, &mut self.command()?, self.settings.timeout)?;
        self.echo(&captured.output);
        let run = Run::new(captured, self.token.journal_since(mark)?, self.pin_tries()? < pin_tries);
        if let Some(JournalEntry { application: Some(rp_id), key, .. }) = run.registration()
            && self.token.resident_count()? > keys
        {
            let mut passkeys = self.token.resident_credentials_for(&rp_hash(rp_id))?.into_iter();
            if let Some(added) = passkeys.find(|it| Some(it.short_id()) == *key) {
                self.keep_or_remove(added, faults.is_empty() && run.seen == Seen::Accepted)?;
            }
        }
        Ok(run)
    }

    fn command(&self) -> Result<std::process::Command> {
        let mut command = process::command(self.words)?;
        // With no such variable at all, it would inherit the faults of a `run` around this check.
        command.envs(self.variables.clone()).env(environment::FAULTS, "");
        std::fs::write(self.hops(), "")?;
        command.env(environment::HOPS, self.hops()).env(CHECKED_TOKEN, self.token.home());
        Ok(command)
    }

    fn echo(&self, output: &str) {
        if self.settings.verbose {
            let _ = std::io::stderr().write_all(output.as_bytes());
        }
    }

    /// Has `baseline` describe an honest run, unless that shows nothing.
    pub fn describe(&self, run: &Run, baseline: &mut Baseline) -> Result<()> {
        let signature = run.signature().cloned();
        let registration = run.registration().cloned();
        let login = run.passkey_entry("sign").cloned();
        if self.is_client() || signature.is_none() && registration.is_none() && login.is_none() {
            return Ok(());
        }
        let key = if signature.is_some() { self.token.last_honest_credential()? } else { None };
        let mut responses = Vec::new();
        if let Some(rp_id) = registration.as_ref().and_then(|entry| entry.application.as_deref()) {
            responses
                .extend(self.token.last_registration(&rp_hash(rp_id))?.map(|it| (When::Registration, it)));
        }
        if login.is_some() {
            responses.extend(self.token.last_login_if_any(Client::Webauthn)?.map(|it| (When::Login, it)));
        }
        *baseline = Baseline {
            responses,
            client: registration.iter().chain(&login).find_map(|entry| entry.client).or(run.client()),
            algorithm: key.map(|key| key.cose_algorithm()),
            signature,
            registration,
            login,
            algorithms: self.token.policy()?.model().algorithms,
            extra_algorithms: self.token.policy()?.model().extra_algorithms,
            other_key: None,
            site: None,
            ssh: run.ssh(),
            usage: None,
        };
        baseline.other_key = self.other_key().filter(|_| baseline.has_new_account());
        Ok(())
    }

    /// The file in which each run's SSH logins count their hops.
    fn hops(&self) -> std::path::PathBuf {
        self.folder.path().join("hops")
    }

    fn pin_tries(&self) -> Result<Option<u8>> {
        Ok(self.token.pin_state()?.map(|pin| pin.retries))
    }

    fn keep_or_remove(&mut self, added: Credential, is_honest: bool) -> Result<()> {
        let unwanted = if !is_honest {
            Some(added)
        } else if self.first.is_none() {
            self.first.replace(added)
        } else {
            self.latest.replace(added)
        };
        // A later registration may have replaced it.
        if let Some(key) = unwanted.filter(|key| self.token.resident_credential(key.id()).is_ok()) {
            self.token.remove_credential(key.id())?;
        }
        Ok(())
    }

    /// The id of a registered passkey whose account is not that of the later runs.
    fn other_key(&self) -> Option<String> {
        let name = |key: &Credential| key.account().map(|account| account.user.name.clone());
        let (first, latest) = (self.first.as_ref()?, self.latest.as_ref()?);
        (name(first) != name(latest)).then(|| first.short_id())
    }
}
