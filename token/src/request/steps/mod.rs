//! One request to the token, from its faults to its line in the journal.

mod enrolling;
mod replying;
mod serving;
mod signing;
mod telling;

use std::fmt::Display;
use std::time::{Duration, Instant};

use super::claim::{Claim, Told};
use super::rules::Stage;
use super::touch::TouchWait;
use super::{Front, Hops, Login, Operation, Touch, ssh};
use crate::fault::{Effect, Stop};
use crate::store::{LOCK_TIMEOUT, Locked};
use crate::{Asked, Credential, Error, JournalEntry, Policy, Result, Token};

/// One request to the token.
///
/// A front checks what it must (credential, PIN), calls [`admit`](Self::admit), waits for the touch,
/// and then calls [`sign`](Self::sign) or [`enroll`](Self::enroll). However that goes, it ends with
/// [`finish`](Self::finish) or [`fail`](Self::fail), and the journal gets exactly one line.
/// No lock is held between calls.
#[derive(Debug)]
#[must_use = "a request is journalled when it is finished"]
pub struct Request {
    token: Token,
    entry: JournalEntry,
    claim: Claim,
    /// Whether it must leave no trace.
    is_imagined: bool,
    touch: Option<TouchWait>,
    /// Whether it is a further assertion of a login, which the client will most likely drop.
    is_spare: bool,
    /// Whether its client is in this process, and has drawn the lies that it must tell.
    has_client: bool,
    /// Whether it has had to wait for its touch.
    has_waited: bool,
    journalled: bool,
}

impl Token {
    /// Starts a request. Nothing is read or written yet.
    pub fn request(&self, front: Front, operation: Operation) -> Request {
        let front_name = match front {
            Front::Provider => "provider",
            Front::Ctap2 => "ctap2",
            Front::U2f => "u2f",
            Front::Owner => "owner",
            Front::Webauthn => "webauthn",
            Front::Client => "client",
            Front::Agent => "agent",
            Front::Server => "server",
        };
        let name = match operation {
            Operation::Sign => "sign",
            Operation::Probe => "probe",
            Operation::Enroll => "enroll",
            Operation::Other(name) => name,
        };
        Request {
            token: self.clone(),
            is_imagined: false,
            entry: JournalEntry::new(front_name, name),
            claim: Claim::new(front, operation),
            touch: None,
            is_spare: false,
            has_client: false,
            has_waited: false,
            journalled: false,
        }
    }

    /// Starts a further assertion of `login`, as for getNextAssertion. It suffers the same faults, is
    /// not counted, and never becomes the last honest assertion.
    pub fn resume(&self, front: Front, login: &Login) -> Request {
        let mut request = self.request(front, Operation::Sign);
        let mut login = login.clone();
        // The login has had its touch.
        login.faults.retain(|fault| !fault.effect.is_touch());
        login.skipped.retain(|fault| !fault.effect.is_touch());
        request.join(login);
        request.is_spare = true;
        request
    }
}

impl Request {
    /// Makes this a later part of `login`. Call it first.
    pub fn join(&mut self, login: Login) {
        self.entry.client = login.client;
        self.claim.joined = Some(login);
    }

    /// The login that this request is part of, as far as it has got.
    pub fn login(&self) -> Login {
        self.claim.login()
    }

    /// Whether it has changed a stored fault's counts, so that the next request would draw otherwise.
    pub fn has_counted(&self) -> bool {
        self.claim.has_counted()
    }

    /// Notes in the journal what a passkey server has asked for. Call it before the key is named.
    pub fn set_asked(&mut self, asked: Asked) {
        self.entry.asked = Some(asked);
    }

    /// Notes what `data` shows if it is an SSH login's, and returns its hop. Call it before a fault is drawn.
    #[doc(hidden)]
    pub fn set_ssh_data(&mut self, data: &[u8], hops: Option<&Hops>) -> Result<Option<u32>> {
        self.entry.ssh = ssh::describe(data, hops)?;
        self.token.hop = self.entry.ssh.and_then(|login| login.hop);
        Ok(self.token.hop)
    }

    /// Notes that the client of that login is OpenSSH's ssh.
    #[doc(hidden)]
    pub fn set_openssh(&mut self, offers_every_key: bool) {
        if let Some(login) = &mut self.entry.ssh {
            login.openssh = true;
            login.offers_every_key = offers_every_key;
        }
    }

    /// Names the application in the journal.
    pub fn set_application(&mut self, application: &str) {
        self.entry.application = Some(application.to_owned());
        self.claim.application = Some(application.to_owned());
    }

    /// Names the key in the journal, for a request that may fail before it signs.
    pub fn set_credential(&mut self, credential: &Credential) {
        self.entry.key = Some(credential.short_id());
        self.entry.algorithm = self.entry.asked.is_some().then(|| credential.cose_algorithm());
    }

    /// Fails if the token is unplugged, which must show before any other refusal.
    pub fn check_plugged_in(&mut self) -> Result<()> {
        self.pass(Stage::Arrival)
    }

    /// Has the key verify the user by itself. That works unless it is blocked or `uv-failed` fires, which
    /// costs a try. The caller decides whether the key is one that can.
    pub fn verify_built_in(&mut self) -> Result<()> {
        let identity = self.token.identity()?;
        if identity.uv_retries(self.token.model_of(&identity)) == 0 {
            return Err(Error::UvBlocked);
        }
        self.claim.take(Stage::Verification, &self.token, None)?;
        let matched = !self.claim.tell_one(Effect::UvFailed);
        self.claim.facts.has_failed_verification |= !matched;
        if matched && identity.uv_misses == 0 { Ok(()) } else { self.token.count_uv(matched) }
    }

    /// Verifies a user who knows the PIN: by the key itself if it can, and else by that.
    #[doc(hidden)]
    pub fn verify_knowing_pin(&mut self, policy: &Policy<'_>) -> Result<()> {
        let pin = policy.pin();
        if policy.model().builtin_uv || pin.is_none() {
            match self.verify_built_in() {
                Err(Error::UvBlocked) if pin.is_some() => {}
                outcome => return outcome,
            }
        }
        if pin.is_some_and(|pin| pin.retries == 0) { Err(Error::PinBlocked) } else { Ok(()) }
    }

    /// Fails if a fault says so, and asks for a touch if `touch`.
    ///
    /// `after` and `times` count this step, so call it once nothing else stands in the request's way.
    pub fn admit(&mut self, touch: bool) -> Result<()> {
        self.claim.facts.asks_for_touch = touch;
        self.pass(Stage::Admission)?;
        self.touch = Some(TouchWait::start(&self.token, &mut self.claim)?);
        Ok(())
    }

    /// Where the touch stands. This does not wait.
    pub fn poll_touch(&mut self) -> Result<Touch> {
        let touch =
            self.touch.as_mut().ok_or_else(|| Error::Invalid("the request was not admitted".into()))?;
        let state = touch.poll(&self.token)?;
        self.has_waited |= state != Touch::Granted;
        Ok(state)
    }

    /// Blocks until the touch is granted, is refused or times out.
    pub fn await_touch(&mut self) -> Result<()> {
        const PACE: Duration = Duration::from_millis(5);
        while let Touch::Waiting { until } = self.poll_touch()? {
            std::thread::sleep(until.saturating_duration_since(Instant::now()).min(PACE));
        }
        Ok(())
    }

    /// Journals `result`, unless `sign` or `enroll` has done so, and hands it back. A success that
    /// cannot be journalled becomes a failure.
    pub fn finish<T, E: Display + From<Error>>(mut self, result: Result<T, E>) -> Result<T, E> {
        let result = result.and_then(|done| Ok(self.require_all_told().map(|()| done)?));
        match &result {
            Ok(_) => self.succeed()?,
            Err(reason) => self.fail(reason),
        }
        result
    }

    /// Journals that the request failed. The reason must hold no PIN or secret.
    pub fn fail(mut self, reason: impl Display) {
        self.entry.set_failure(&reason.to_string());
        self.claim.take_back_lies();
        if self.claim.facts.operation == Operation::Sign {
            self.claim.skip_the_rest();
        }
        // The caller has a failure to report already, often the very one that stops the journal.
        // It may have waited for the lock in vain, so this does not wait as long again.
        let _ = self.journal_once(LOCK_TIMEOUT / 4);
    }

    /// Takes the faults of `stage`, and fails if one of them stops the request.
    fn pass(&mut self, stage: Stage) -> Result<()> {
        self.claim.take(stage, &self.token, None)?;
        let mut outcome = Ok(());
        self.claim.tell(|stop, _| {
            outcome = Err(match stop {
                Stop::Unplugged => Error::Unplugged,
                Stop::Error(code) => Error::Injected(code),
            });
            Ok(Told::Yes)
        })?;
        outcome
    }

    /// Takes the faults that alter an assertion or a registration.
    fn take_lies(&mut self, folder: &Locked<'_>) -> Result<()> {
        self.claim.take(Stage::Signature, &self.token, Some(folder))?;
        self.claim.skip(|fault| fault.effect == Effect::UvFailed, "the request has no built-in verification");
        Ok(())
    }

    /// Reports the key's lies that no place has taken.
    fn report_untaken(&mut self) {
        // The provider builds its response afterwards.
        let is_provider = self.claim.facts.front == Front::Provider;
        let is_later =
            |effect: Effect| effect.is_client() || is_provider && matches!(effect, Effect::Provider(_));
        self.claim.skip(|fault| !is_later(fault.effect), "this request builds nothing that could carry it");
    }

    fn succeed(&mut self) -> Result<()> {
        // A login's listing need not say what its signature is about to suffer.
        if matches!(self.claim.facts.operation, Operation::Other(_)) && self.claim.joined.is_none() {
            // Such a request has never depended on the faults, so it works while their file is damaged.
            let _ = self.claim.report_spared(&self.token);
        }
        self.journal_once(LOCK_TIMEOUT)
    }

    /// Journals while the lock is at hand, unless the client has lies left to tell.
    fn journal_early(&mut self, folder: &Locked<'_>) -> Result<()> {
        if self.claim.pending().next().is_some() { Ok(()) } else { self.journal(folder) }
    }

    fn journal_once(&mut self, patience: Duration) -> Result<()> {
        if self.journalled {
            return Ok(());
        }
        let token = self.token.clone();
        if !self.has_waited {
            return self.journal(&token.lock_within(patience)?.0);
        }
        // A token that was removed meanwhile stays so.
        token.lock_if_made_within(patience)?.map_or(Ok(()), |folder| self.journal(&folder))
    }

    fn journal(&mut self, folder: &Locked<'_>) -> Result<()> {
        self.entry.faults = self.claim.names(true);
        self.entry.not_fired = self.claim.names(false);
        folder.append_to_journal(&mut self.entry)?;
        self.journalled = true;
        Ok(())
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        if !self.token.is_quiet {
            self.claim.print_warnings();
        }
    }
}
