//! The client, and the steps that both ceremonies take.

use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use sk_soft_token::attestation::Attestation;
use sk_soft_token::{
    Asked, CoseAlgorithm, Credential, Demand, Front, Model, Operation, Policy, Request, Token, Touch,
};

use crate::browser::Page;
use crate::options::{CreationOptions, Descriptors, Need, Read, RequestOptions, Timeout, extract};
use crate::origin::Origin;
use crate::{Error, Result};

/// A browser at one origin. The token is its only key, and its user consents and knows the PIN.
///
/// Each ceremony leaves one entry in the token's journal, also if the client refuses it.
#[derive(Debug, Clone)]
#[must_use]
pub struct Client {
    pub(crate) token: Token,
    pub(crate) origin: String,
    pub(crate) any_rp_id: bool,
    strict: bool,
    pub(crate) user: Option<String>,
    pub(crate) algorithm: Option<CoseAlgorithm>,
    pub(crate) attestation: Option<Attestation>,
    pub(crate) page: Page,
}

impl Client {
    /// A client on a page at `origin`, such as `https://example.org`.
    pub fn new(token: Token, origin: impl Into<String>) -> Self {
        let (token, origin) = (token.with_every_algorithm(), origin.into());
        Self {
            token,
            origin,
            any_rp_id: false,
            strict: false,
            user: None,
            algorithm: None,
            attestation: None,
            page: Page::default(),
        }
    }

    /// Sets whether to skip the rules for the origin and the RP ID, as an app or a related origin does.
    pub fn any_rp_id(self, any_rp_id: bool) -> Self {
        Self { any_rp_id, ..self }
    }

    /// Sets whether to refuse options that Chromium refuses, with its error. Otherwise they work.
    pub fn strict(self, strict: bool) -> Self {
        Self { strict, ..self }
    }

    /// Why Chromium would refuse these options, though [`create`](Self::create) can read them.
    pub fn create_warnings(&self, options: impl AsRef<[u8]>) -> Result<Vec<Error>> {
        Ok(CreationOptions::read(extract(options.as_ref())?)?.1)
    }

    /// Why Chromium would refuse these options, though [`get`](Self::get) can read them.
    pub fn get_warnings(&self, options: impl AsRef<[u8]>) -> Result<Vec<Error>> {
        Ok(RequestOptions::read(extract(options.as_ref())?, self.token.policy()?.model())?.1)
    }

    /// Logs in with the passkey of this user name, display name or user handle, not the newest.
    pub fn user(self, user: impl Into<String>) -> Self {
        Self { user: Some(user.into()), ..self }
    }

    /// Registers with this algorithm, not the first on offer that the key has.
    pub fn algorithm(self, algorithm: CoseAlgorithm) -> Self {
        Self { algorithm: Some(algorithm), ..self }
    }

    /// Attests in this way, not the profile's, to a server that asks for attestation.
    pub fn attestation(self, attestation: Attestation) -> Self {
        Self { attestation: Some(attestation), ..self }
    }

    /// The options, unless the client is strict and Chromium objects to them.
    pub(crate) fn admit<T>(&self, (options, objections): Read<T>) -> Result<T> {
        match objections.into_iter().next() {
            Some(objection) if self.strict => Err(objection),
            _ => Ok(options),
        }
    }

    pub(crate) fn origin(&self) -> Result<Origin> {
        let mut origin = Origin::parse(&self.origin, !self.any_rp_id)?;
        origin.top.clone_from(&self.page.top_origin);
        Ok(origin)
    }

    /// Runs `ceremony` as one request to the token, on behalf of `teller`.
    pub(crate) fn perform<T>(
        &self,
        teller: sk_soft_token::Client,
        operation: Operation,
        ceremony: impl FnOnce(&mut Visit<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut request = self.token.request(Front::Webauthn, operation);
        request.set_client(teller);
        let result = self.origin().and_then(|origin| {
            ceremony(&mut Visit {
                request: &mut request,
                origin,
                key: self.token.policy()?,
                page: &self.page,
            })
        });
        request.finish(result)
    }
}

/// One ceremony under way.
pub(crate) struct Visit<'a> {
    pub request: &'a mut Request,
    pub origin: Origin,
    pub key: Policy<'a>,
    pub page: &'a Page,
}

impl Visit<'_> {
    /// Settles the RP ID, given the one that the options name.
    pub fn rp_id(&mut self, named: Option<&str>) -> Result<String> {
        let rp_id = self.origin.rp_id(named)?;
        self.request.set_application(&rp_id);
        Ok(rp_id)
    }

    /// What both ceremonies tell the journal.
    pub fn asked(&self, challenge: &[u8], need: Need) -> Asked {
        let mut asked = Asked::new(self.origin.as_str(), challenge, need == Need::Required);
        asked.cross_origin = self.origin.top.is_some();
        asked
    }

    /// Verifies the user if the server has a `need` for it or the key a `demand`, and says whether it did.
    pub fn verify(&mut self, need: Need, demand: Demand) -> Result<bool> {
        let model = self.key.model();
        // The lenient key verifies with nothing set up, as it does through the provider.
        let can = self.key.is_protected() || model.lenient_provider;
        let lack = if model.takes_pin() { "has no PIN; see `sk-soft pin set`" } else { "cannot verify" };
        let need = if demand == Demand::Nothing { need } else { Need::Required };
        if !need.settle(can, &format!("user verification is required, and this key {lack}"))? {
            return Ok(false);
        }
        self.request.verify_knowing_pin(&self.key)?;
        Ok(true)
    }

    /// The credentials of `list` that the token has for this relying party.
    pub fn listed(&self, list: &Descriptors, rp_hash: &[u8; 32]) -> Result<Vec<Credential>> {
        Ok(self.key.listed(list.ids().map(|id| &**id), rp_hash).collect::<Result<_, _>>()?)
    }

    /// Asks for the touch, and waits no longer than the options allow.
    pub fn await_touch(&mut self, timeout: Timeout) -> Result<()> {
        const PACE: Duration = Duration::from_millis(5);
        let start = Instant::now();
        self.request.admit(true)?;
        while let Touch::Waiting { .. } = self.request.poll_touch()? {
            if self.page.is_aborted.load(Ordering::Relaxed) {
                return Err(Error::Abort("the page gave up before the touch came".into()));
            }
            if let Some(limit) = timeout.limit().filter(|&limit| start.elapsed() >= limit) {
                return Err(Error::NotAllowed(format!(
                    "no touch came within the options' timeout of {limit:?}"
                )));
            }
            thread::sleep(PACE);
        }
        Ok(())
    }
}

pub(crate) fn attachment(model: &Model) -> &'static str {
    if model.platform { "platform" } else { "cross-platform" }
}
