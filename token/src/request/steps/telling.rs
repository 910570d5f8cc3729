//! The lies of a request that only its client can tell. One that nobody tells fails the request.

use super::Request;
use crate::damage::Damages;
use crate::fault::Effect;
use crate::fault::place::Place;
use crate::request::claim::Told;
use crate::request::rules::Stage;
use crate::store::Locked;
use crate::{Client, ClientLie, Credential, Error, Fault, Result};

const UNREGISTERED_KEY: Effect = Effect::Client(ClientLie::UnregisteredKey);

impl Request {
    /// The resident keys as a client is shown them. Under `unregistered-key`, stand-ins take their places.
    pub fn list(&mut self) -> Result<Vec<Credential>> {
        let keys = self.token.resident_credentials()?;
        // A client that brings a login offers the stand-in by itself.
        if self.claim.joined.is_none() {
            self.claim.take(Stage::Offer, &self.token, None)?;
        }
        let lies = self.claim.tell_one(UNREGISTERED_KEY);
        Ok(if lies { keys.iter().map(Credential::unregistered).collect() } else { keys })
    }

    /// Names the client, for one that runs in this process and [tells](Self::tell) its own lies.
    pub fn set_client(&mut self, client: Client) {
        self.entry.client = Some(client);
    }

    /// Draws the lies that the client must tell, and returns them once `prepare` has made them ready.
    /// Call it between the touch and the signature.
    pub fn tell(&mut self, prepare: impl FnOnce(&[Fault]) -> Result<()>) -> Result<Vec<Fault>> {
        self.draw_client_lies()?;
        let lies = self.tell_every_place(|lies| prepare(lies).map(|()| lies.to_vec()))?;
        if lies.iter().filter_map(Fault::client_lie).any(ClientLie::is_unsigned) {
            self.sign_nothing()?;
        }
        Ok(lies)
    }

    /// For another program's client, which has no places and answers for all its lies at once.
    pub(in crate::request) fn tell_every_place<T>(
        &mut self,
        prepare: impl FnOnce(&[Fault]) -> Result<T>,
    ) -> Result<T> {
        let lies = Vec::from_iter(self.claim.pending().cloned());
        let prepared = prepare(&lies)?;
        for lie in lies {
            self.claim.tell_one(lie.effect);
        }
        Ok(prepared)
    }

    /// Draws the lies that the client must tell, between the touch and the signature. Unless each is then
    /// told at its [place](Self::tell_at), the request fails when it is finished.
    #[doc(hidden)]
    pub fn draw_client_lies(&mut self) -> Result<()> {
        self.has_client = true;
        self.claim.take(Stage::Offer, &self.token, None)?;
        self.require_teller(self.entry.client)
    }

    /// Has `arm` tell each lie of the place `P`. It must match with no wildcard.
    #[doc(hidden)]
    pub fn tell_at<P: Place>(&mut self, mut arm: impl FnMut(P, &Fault) -> Result<()>) -> Result<()> {
        self.claim.tell(|lie, fault| arm(lie, fault).map(|()| Told::Yes))
    }

    /// The damage to do to `message`. It counts as told, so the caller must apply it or fail.
    #[doc(hidden)]
    pub fn take_damage(&mut self, message: &str) -> Damages {
        self.claim.take_damage(message)
    }

    /// Whether the request does damage to `message`.
    #[doc(hidden)]
    pub fn has_damaged(&self, message: &str) -> bool {
        self.claim.suffered().filter_map(Fault::damage).any(|damage| damage.message() == message)
    }

    /// Reports the key's lies as not fired, in a login that asks for no signature.
    #[doc(hidden)]
    pub fn sign_nothing(&mut self) -> Result<()> {
        self.claim.take(Stage::Signature, &self.token, None)?;
        self.claim.skip(|fault| !fault.effect.is_client(), "the key signs nothing in this login");
        Ok(())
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

    /// Fails if a client's lie has been drawn and not told.
    pub(super) fn require_all_told(&self) -> Result<()> {
        match self.claim.pending().find(|fault| fault.effect.is_client()) {
            Some(fault) => Err(Error::untold(fault, "this client builds nothing that could carry it")),
            None => Ok(()),
        }
    }

    /// Notes the lies that a client in another process is telling with this signature, and fails on any
    /// that none is.
    pub(super) fn witness(&mut self, credential: &Credential, folder: &Locked<'_>) -> Result<()> {
        if self.has_client {
            return Ok(());
        }
        let mut client = self.entry.client;
        if credential.is_unregistered && client.is_none() {
            // The listing has drawn this lie, counted it and told it.
            let (login, lie) =
                (self.claim.joined.get_or_insert_default(), Fault::with_effect(UNREGISTERED_KEY));
            login.faults = Fault::joined(&login.faults, std::slice::from_ref(&lie));
            login.told.push(lie);
            client = Some(Client::Listing);
        }
        self.claim.take(Stage::Offer, &self.token, Some(folder))?;
        self.require_teller(client)?;
        if let Some(login) = self.claim.joined.clone() {
            if let Some(only) = login.only_key.filter(|only| *only != credential.short_id()) {
                return Err(Error::Invalid(format!("this login is to use the key {only} and no other")));
            }
            for lie in login.told {
                self.claim.tell_one(lie.effect);
            }
        }
        self.require_all_told()
    }
}
