//! One request to the token, from its faults to its line in the journal.

use std::fmt::Display;
use std::time::{Duration, Instant};

use super::claim::{Claim, Stage};
use super::registration::Lies;
use super::touch::TouchWait;
use super::{Enrolment, Front, Login, NewCredential, Operation, Touch, lie};
use crate::credential::{Announcement, Draft, Statement};
use crate::fault::Effect;
use crate::store::{Identity, LOCK_TIMEOUT, Locked};
use crate::{
    Asked, Assertion, Ceremony, Challenge, Client, ClientLie, Credential, Ctap, Error, Fault, JournalEntry,
    Registration, Result, Token,
};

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
    front: Front,
    operation: Operation,
    entry: JournalEntry,
    claim: Claim,
    /// Whether it must leave no trace.
    is_imagined: bool,
    touch: Option<TouchWait>,
    /// Whether it is a further assertion of a login, which the client will most likely drop.
    is_spare: bool,
    /// Whether its client has drawn the lies that it must tell.
    has_told: bool,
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
        };
        let name = match operation {
            Operation::Sign => "sign",
            Operation::Probe => "probe",
            Operation::Enroll => "enroll",
            Operation::Other(name) => name,
        };
        Request {
            token: self.clone(),
            front,
            operation,
            is_imagined: false,
            entry: JournalEntry::new(front_name, name),
            claim: Claim::new(operation),
            touch: None,
            is_spare: false,
            has_told: false,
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

    /// The login that this request was, once it has signed.
    pub fn login(&self) -> Login {
        self.claim.login(true)
    }

    /// Whether it has changed a stored fault's counts, so that the next request would draw otherwise.
    pub fn has_counted(&self) -> bool {
        self.claim.has_counted()
    }

    /// The resident keys as a client is shown them. Under `unregistered-key`, stand-ins take their places.
    pub fn list(&mut self) -> Result<Vec<Credential>> {
        let keys = self.token.resident_credentials()?;
        self.claim.take(Stage::Offer, &self.token, None)?;
        let lies = self.claim.fire(|effect| effect == Effect::Client(ClientLie::UnregisteredKey));
        Ok(if lies.is_empty() { keys } else { keys.iter().map(Credential::unregistered).collect() })
    }

    /// Names the client, for one that runs in this process and [tells](Self::tell) its own lies.
    pub fn set_client(&mut self, client: Client) {
        self.entry.client = Some(client);
    }

    /// Notes in the journal what a passkey server has asked for. Call it before the key is named.
    pub fn set_asked(&mut self, asked: Asked) {
        self.entry.asked = Some(asked);
    }

    /// Draws the lies that the client must tell, and returns them once `prepare` has made them ready.
    /// Call it between the touch and the signature.
    pub fn tell(&mut self, prepare: impl FnOnce(&[Fault]) -> Result<()>) -> Result<Vec<Fault>> {
        self.has_told = true;
        let lies = self.offer(|lies| prepare(lies).map(|()| lies.to_vec()))?;
        if lies.iter().filter_map(Fault::client_lie).any(ClientLie::is_unsigned) {
            self.claim.take(Stage::Signature, &self.token, None)?;
            self.claim.skip(|_| true, "the key signs nothing in this login");
        }
        Ok(lies)
    }

    /// Names the application in the journal.
    pub fn set_application(&mut self, application: &str) {
        self.entry.application = Some(application.to_owned());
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

    /// The flags that a silent probe of `credential` would get, for a front that stands in for a client
    /// which sends one. Faults act and are counted as for a probe, but nothing is signed or stored. If one
    /// stops it, that is this request's failure.
    pub fn imagine_probe(&mut self, credential: &Credential) -> Result<u8> {
        let mut probe = self.token.request(self.front, Operation::Probe);
        probe.is_imagined = true;
        if let Some(login) = &self.claim.joined {
            probe.join(login.clone());
        }
        let challenge = Challenge { client_hash: [0; 32], flags: 0, extensions: &[] };
        let draft = probe.admit(false).and_then(|()| probe.record(credential, &challenge));
        if draft.is_err() {
            self.claim.adopt(&mut probe.claim);
        }
        Ok(draft?.statement.flags)
    }

    /// Has the key verify the user by itself. That works unless it is blocked or `uv-failed` fires, which
    /// costs a try. The caller decides whether the key is one that can.
    pub fn verify_built_in(&mut self) -> Result<()> {
        let identity = self.token.identity()?;
        if identity.uv_retries(self.token.model_of(&identity)) == 0 {
            return Err(Error::UvBlocked);
        }
        self.claim.take(Stage::Verification, &self.token, None)?;
        let matched = self.claim.fire(|effect| effect == Effect::UvFailed).is_empty();
        if matched && identity.uv_misses == 0 { Ok(()) } else { self.token.count_uv(matched) }
    }

    /// Fails if a fault says so, and asks for a touch if `touch`.
    ///
    /// `after` and `times` count this step, so call it once nothing else stands in the request's way.
    pub fn admit(&mut self, touch: bool) -> Result<()> {
        self.pass(Stage::Admission { touch })?;
        self.touch = Some(TouchWait::start(&self.token, &mut self.claim)?);
        Ok(())
    }

    /// Where the touch stands. This does not wait.
    pub fn poll_touch(&mut self) -> Result<Touch> {
        let touch =
            self.touch.as_mut().ok_or_else(|| Error::Invalid("the request was not admitted".into()))?;
        touch.poll(&self.token)
    }

    /// Blocks until the touch is granted, is refused or times out.
    pub fn await_touch(&mut self) -> Result<()> {
        const PACE: Duration = Duration::from_millis(5);
        while let Touch::Waiting { until } = self.poll_touch()? {
            std::thread::sleep(until.saturating_duration_since(Instant::now()).min(PACE));
        }
        Ok(())
    }

    /// Signs, with this request's faults applied. It first awaits a touch that is still due.
    pub fn sign(&mut self, credential: &Credential, challenge: &Challenge<'_>) -> Result<Assertion> {
        self.set_credential(credential);
        self.await_touch()?;
        // Only the counter and the journal need the lock. The arithmetic runs without it.
        Ok(self.record(credential, challenge)?.sign())
    }

    /// Makes a credential that nothing attests, and so no `create:` fault alters. It first awaits a touch
    /// that is still due.
    pub fn enroll(&mut self, new: NewCredential) -> Result<Enrolment> {
        self.await_touch()?;
        self.enroll_unhindered(new)
    }

    /// Makes a credential and attests it, under the AAGUID of the token's model. `extensions` gives the
    /// outputs for the new credential, as a CBOR map or no bytes. It must not call the token.
    pub fn register(
        &mut self,
        mut new: NewCredential,
        ceremony: &Ceremony,
        extensions: impl FnOnce(&Credential) -> Vec<u8>,
    ) -> Result<Registration> {
        self.await_touch()?;
        let token = self.token.clone();
        let (folder, identity) = token.lock()?;
        let model = token.model_of(&identity);
        if !self.has_told {
            self.claim.take(Stage::Offer, &token, Some(&folder))?;
            self.require_teller(None)?;
        }
        self.claim.take(Stage::Signature, &token, Some(&folder))?;
        self.claim.skip(|effect| effect == Effect::UvFailed, "the request has no built-in verification");
        let faults = self.claim.pending().cloned().collect();
        let lies = Lies::plan(faults, &mut new, (self.front, model), &folder, &identity.secret)?;
        let Enrolment { credential, counter } = self.make(new, &folder, &identity)?;
        self.claim.fire(|_| true);
        if matches!(self.front, Front::Webauthn | Front::Ctap2) && !self.claim.any_fired() {
            folder.write_last_registration(credential.id())?;
        }
        // U2F's registration has no counter.
        let counter = if model.ctap == Ctap::V1 { 0 } else { counter };
        let mut said = Announcement::honest(
            &credential,
            counter,
            model.aaguid,
            ceremony.flags,
            &extensions(&credential),
        );
        lies.announce(&mut said);
        self.entry.counter = Some(said.counter);
        self.entry.flags = self.entry.asked.as_ref().map(|_| said.flags);
        self.journal(&folder)?;
        drop(folder);
        Ok(lies.attest(said, credential, ceremony))
    }

    /// Journals `result`, unless `sign` or `enroll` has done so, and hands it back. A success that
    /// cannot be journalled becomes a failure.
    pub fn finish<T, E: Display + From<Error>>(mut self, result: Result<T, E>) -> Result<T, E> {
        match &result {
            Ok(_) => self.journal_once(LOCK_TIMEOUT)?,
            Err(reason) => self.fail(reason),
        }
        result
    }

    /// Journals that the request failed. The reason must hold no PIN or secret.
    pub fn fail(mut self, reason: impl Display) {
        self.entry.set_failure(&reason.to_string());
        // The caller has a failure to report already, often the very one that stops the journal.
        // It may have waited for the lock in vain, so this does not wait as long again.
        let _ = self.journal_once(LOCK_TIMEOUT / 4);
    }

    pub(crate) fn enroll_unhindered(&mut self, new: NewCredential) -> Result<Enrolment> {
        let token = self.token.clone();
        let (folder, identity) = token.lock()?;
        let enrolment = self.make(new, &folder, &identity)?;
        self.journal(&folder)?;
        Ok(enrolment)
    }

    fn make(&mut self, new: NewCredential, folder: &Locked<'_>, identity: &Identity) -> Result<Enrolment> {
        let enrolment = new.make(&self.token, folder, identity, self.front)?;
        self.set_credential(&enrolment.credential);
        self.entry.counter = Some(enrolment.counter);
        Ok(enrolment)
    }

    /// Takes the lies of the joined login for its client to tell, which `prepare` makes ready.
    pub(super) fn offer<T>(&mut self, prepare: impl FnOnce(&[Fault]) -> Result<T>) -> Result<T> {
        self.claim.take(Stage::Offer, &self.token, None)?;
        self.require_teller(self.entry.client)?;
        let prepared = prepare(&Vec::from_iter(self.claim.pending().cloned()))?;
        self.claim.fire(Effect::is_client);
        Ok(prepared)
    }

    /// Fails unless `client` can tell every lie that is pending.
    fn require_teller(&self, client: Option<Client>) -> Result<()> {
        let Some(fault) = self.claim.pending().find(|fault| !fault.kind().can_be_told(client)) else {
            return Ok(());
        };
        let tellers: Vec<_> = fault.kind().told_by.iter().map(|client| client.title()).collect();
        let found = client.map_or("no sk-soft client is in this login".into(), |client| {
            format!("this login is by {}", client.title())
        });
        Err(Error::untold(fault, format!("it takes {}, and {found}", tellers.join(", or "))))
    }

    /// Notes the lies that a client is telling with this signature, and fails on any that none is.
    fn witness(&mut self, credential: &Credential, folder: &Locked<'_>) -> Result<()> {
        if self.has_told {
            return Ok(());
        }
        let mut client = self.entry.client;
        if credential.is_unregistered() && client.is_none() {
            // The listing has drawn this lie, and counted it.
            let login = self.claim.joined.get_or_insert_default();
            login.faults = Fault::joined(&login.faults, &["unregistered-key".parse()?]);
            client = Some(Client::Listing);
        }
        self.claim.take(Stage::Offer, &self.token, Some(folder))?;
        self.require_teller(client)?;
        let only = self.claim.joined.as_ref().and_then(|login| login.only_key.as_ref());
        if let Some(only) = only.filter(|&only| *only != credential.short_id()) {
            return Err(Error::Invalid(format!("this login is to use the key {only} and no other")));
        }
        self.claim.fire(Effect::is_client);
        Ok(())
    }

    /// Takes the faults of `stage`, and fails if one of them stops the request.
    fn pass(&mut self, stage: Stage) -> Result<()> {
        self.claim.take(stage, &self.token, None)?;
        let stops = self.claim.fire(|effect| matches!(effect, Effect::Unplugged | Effect::Error(_)));
        match stops.last().map(|fault| fault.effect) {
            Some(Effect::Error(code)) => Err(Error::Injected(code)),
            Some(_) => Err(Error::Unplugged),
            None => Ok(()),
        }
    }

    /// Settles what will be signed, and stores all that follows from it.
    fn record(&mut self, credential: &Credential, challenge: &Challenge<'_>) -> Result<Draft> {
        let token = self.token.clone();
        let (folder, identity) = token.lock()?;
        let mut file = folder.open_state()?;
        self.witness(credential, &folder)?;
        self.claim.take(Stage::Signature, &token, Some(&folder))?;
        let next = file.state.counter.checked_add(1);
        let traits = credential.traits.with(token.model_of(&identity).traits);
        let credential = Credential { traits, ..credential.clone() };
        let honest = Statement::honest(&credential, challenge, next.unwrap_or(u32::MAX));
        lie::check(&self.claim, self.front, honest.flags)?;
        let mut draft = Draft::new(credential, honest);
        lie::tell(&mut draft, &mut self.claim, &token, &identity, &file.state);
        if self.is_imagined {
            return Ok(draft);
        }
        let last_data = file.state.last_honest.as_ref().map(|last| last.client_hash);
        self.entry.same_data = self.claim.any_fired() && last_data == Some(challenge.client_hash);
        if draft.moves_counter {
            if !traits.no_counter {
                file.state.counter = next.ok_or(Error::CounterExhausted)?;
            }
            if self.operation == Operation::Sign && !self.is_spare && !self.claim.any_fired() {
                file.state.last_honest = Some(draft.statement.clone());
            }
            file.save()?;
        }
        self.entry.flags = Some(draft.statement.flags);
        self.entry.counter = Some(draft.statement.counter);
        self.journal(&folder)?;
        Ok(draft)
    }

    fn journal_once(&mut self, patience: Duration) -> Result<()> {
        if self.journalled {
            return Ok(());
        }
        let token = self.token.clone();
        self.journal(&token.lock_within(patience)?.0)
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
        self.claim.print_warnings();
    }
}
