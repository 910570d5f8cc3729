//! A request that ends in a new credential.

use super::Request;
use crate::credential::{Announcement, handle};
use crate::request::history::History;
use crate::request::registration::Lies;
use crate::request::rules::Stage;
use crate::request::{Enrolment, Front, NewCredential};
use crate::store::{Identity, Locked, alias, resident};
use crate::{Ceremony, Credential, Ctap, Error, Registration, Result, Token};

impl Request {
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
        if !self.has_client {
            self.claim.take(Stage::Offer, &token, Some(&folder))?;
            self.require_teller(None)?;
        }
        self.take_lies(&folder)?;
        let lies = Lies::take(&mut self.claim, &mut new, ceremony, model, &folder, &token, &identity)?;
        self.report_untaken();
        let Enrolment { credential, counter } = self.make(new, &folder, &identity)?;
        if matches!(self.claim.facts.front, Front::Webauthn | Front::Ctap2) && self.claim.is_honest() {
            folder.write_last_registration(credential.id(), credential.rp_hash())?;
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
        lies.damage(&mut said)?;
        self.begin_history(&folder, &credential, said.counter)?;
        self.entry.counter = Some(said.counter);
        self.entry.flags = self.entry.asked.as_ref().map(|_| said.flags);
        self.journal_early(&folder)?;
        drop(folder);
        Ok(lies.attest(said, credential, ceremony))
    }

    pub(crate) fn enroll_unhindered(&mut self, new: NewCredential) -> Result<Enrolment> {
        let token = self.token.clone();
        let (folder, identity) = token.lock()?;
        let enrolment = self.make(new, &folder, &identity)?;
        self.begin_history(&folder, &enrolment.credential, enrolment.counter)?;
        self.journal(&folder)?;
        Ok(enrolment)
    }

    /// Makes a resident key that a server has been told of already, with `counter` or else the token's.
    pub(crate) fn enroll_registered(
        &mut self,
        new: NewCredential,
        counter: Option<u32>,
    ) -> Result<Enrolment> {
        let token = self.token.clone();
        let (folder, identity) = token.lock()?;
        check_id_is_free(&token, &identity, &new)?;
        if counter > Some(0) && token.model_of(&identity).traits.no_counter {
            return Err(Error::Invalid(
                "this profile has no counter, so a server that holds one would refuse its logins".into(),
            ));
        }
        let mut enrolment = self.make(new, &folder, &identity)?;
        if let Some(counter) = counter {
            let mut file = folder.open_state()?;
            file.state.counter = file.state.counter.max(counter);
            file.save()?;
            enrolment.counter = counter;
            self.entry.counter = Some(counter);
        }
        History::begin(&folder, &enrolment.credential, enrolment.counter, true)?;
        self.journal(&folder)?;
        Ok(enrolment)
    }

    /// `counter` is the one that the registration gives.
    fn begin_history(&self, folder: &Locked<'_>, credential: &Credential, counter: u32) -> Result<()> {
        match self.claim.facts.front {
            Front::Owner => History::begin(folder, credential, 0, false),
            Front::Provider | Front::Agent => History::begin(folder, credential, counter, false),
            // U2F's registration has no counter.
            Front::U2f => History::begin(folder, credential, 0, true),
            Front::Ctap2 | Front::Webauthn | Front::Client | Front::Server => {
                History::begin(folder, credential, counter, true)
            }
        }
    }

    fn make(&mut self, new: NewCredential, folder: &Locked<'_>, identity: &Identity) -> Result<Enrolment> {
        let enrolment = new.make(&self.token, folder, identity, self.claim.facts.front)?;
        self.set_credential(&enrolment.credential);
        self.entry.counter = Some(enrolment.counter);
        Ok(enrolment)
    }
}

/// An id finds one key, so only the account that has it may be given it again.
fn check_id_is_free(token: &Token, identity: &Identity, new: &NewCredential) -> Result<()> {
    if handle::is_own(&identity.secret, &alias::resolve(token.home(), &new.id)?) {
        return Err(Error::Invalid("a non-resident credential of this token has that id".into()));
    }
    let owner = match resident::read(token.home(), &new.id, token.schemes) {
        Err(Error::UnknownCredential(_)) => return Ok(()),
        found => found?.account,
    };
    match (owner, &new.account) {
        (Some(owner), Some(account))
            if owner.application == account.application && owner.user.id == account.user.id =>
        {
            Ok(())
        }
        _ => Err(Error::Invalid("another passkey of this token has that id".into())),
    }
}
