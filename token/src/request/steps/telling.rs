//! The lies of a request that only its client can tell. One that nobody tells fails the request.

use super::Request;
use crate::fault::Effect;
use crate::request::claim::Stage;
use crate::store::Locked;
use crate::{Client, ClientLie, Credential, Error, Fault, Result};

impl Request {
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

    /// Takes the lies of the joined login for its client to tell, which `prepare` makes ready.
    pub(in crate::request) fn offer<T>(&mut self, prepare: impl FnOnce(&[Fault]) -> Result<T>) -> Result<T> {
        self.claim.take(Stage::Offer, &self.token, None)?;
        self.require_teller(self.entry.client)?;
        let prepared = prepare(&Vec::from_iter(self.claim.pending().cloned()))?;
        self.claim.fire(Effect::is_client);
        Ok(prepared)
    }

    /// Fails unless `client` can tell every lie that is pending.
    pub(super) fn require_teller(&self, client: Option<Client>) -> Result<()> {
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
    pub(super) fn witness(&mut self, credential: &Credential, folder: &Locked<'_>) -> Result<()> {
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
}
