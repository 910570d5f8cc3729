//! Reaches the key through its provider, for one login at a time.

use std::fs::File;
use std::sync::Arc;

use sk_api::abi::{ECDSA, ERR_PIN_REQUIRED, USER_VERIFICATION};
use sk_api::{Provider, ResidentKey, SignRequest};
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::spawn_blocking;

use super::Signing;
use super::failure::Failure;
use super::lie::{Cue, Prompter};
use crate::assertion::{Assertion, join_signature};
use crate::key::Point;
use crate::server::Method;
use crate::{APPLICATION, Error};

pub(super) struct Signer {
    /// Locked during each call: a provider need not be thread-safe.
    provider: Arc<Mutex<Provider>>,
    signing: Signing,
    order: Arc<Mutex<()>>,
}

/// A listed key that can log in.
#[derive(Clone)]
pub(super) struct Key {
    pub point: Point,
    listed: ResidentKey,
}

impl Key {
    fn of(listed: ResidentKey) -> Option<Self> {
        let point = listed.public_key[..].try_into().ok()?;
        (listed.application == APPLICATION && listed.algorithm == ECDSA).then_some(Self { point, listed })
    }
}

/// One login's use of the key. From its first signature until it is dropped no other login signs, so
/// the server meets the counters in the order in which they were made.
///
/// A call that has gone to a thread cannot be taken back. So a login queues before that, where giving
/// up leaves no thread behind and spends no signature or lie.
pub(super) struct Turn {
    signer: Arc<Signer>,
    prompter: Arc<Mutex<Box<dyn Prompter>>>,
    held: Option<(Option<File>, OwnedMutexGuard<()>)>,
    queued: bool,
    was_asked: bool,
}

impl Turn {
    pub fn new(signer: Arc<Signer>, pid: Option<u32>) -> Self {
        let prompter = Arc::new(Mutex::new((signer.signing.prompter)(pid)));
        Self { signer, prompter, held: None, queued: false, was_asked: false }
    }

    /// Whether it was last waiting for another login to be done with the key.
    pub fn is_queued(&self) -> bool {
        self.queued
    }

    /// Whether a server has asked for the key.
    pub fn was_asked(&self) -> bool {
        self.was_asked
    }

    pub fn may_have_lied(&self) -> bool {
        self.was_asked && self.prompter.try_lock().map_or(true, |prompter| prompter.may_have_lied())
    }

    /// Lists the keys anew, as libpq does for each connection, and asks the prompter what to do with them.
    pub async fn choose_key(&mut self, method: Method) -> Result<(Key, Cue), Failure> {
        self.was_asked = true;
        let honest = self.with_provider(|prompter| prompter.listing_options(), Signer::choose_key).await?;
        // SASL names its key before it has a challenge, and need not keep the others waiting meanwhile.
        if method == Method::Fido2Tls {
            self.queue().await?;
        }
        let listed = honest.listed.clone();
        let mut cue = self.prompt(move |prompter| prompter.cue(method, &listed)).await?;
        let key = cue.key.take().map_or(Some(honest), Key::of).ok_or(Failure::NoKey)?;
        Ok((key, cue))
    }

    pub async fn prompt<T: Send + 'static>(
        &self,
        ask: impl FnOnce(&mut dyn Prompter) -> Result<T, String> + Send + 'static,
    ) -> Result<T, Failure> {
        let mut prompter = self.prompter.clone().lock_owned().await;
        self.blocking(move |_| ask(prompter.as_mut())).await?.map_err(Failure::Prompter)
    }

    async fn queue(&mut self) -> Result<(), Failure> {
        if self.held.is_none() {
            self.queued = true;
            let in_process = self.signer.order.clone().lock_owned().await;
            // The guard goes along, so that at most one thread waits for another process.
            self.held = Some(self.blocking(|signer| (signer.exclude_other_processes(), in_process)).await?);
        }
        Ok(())
    }

    pub async fn sign(&mut self, key: Key, data: Vec<u8>, flags: u8) -> Result<Assertion, Failure> {
        self.queue().await?;
        self.with_provider(
            |prompter| prompter.signing_options(),
            move |signer, provider| signer.sign(provider, &key, &data, flags),
        )
        .await
    }

    async fn with_provider<T: Send + 'static>(
        &mut self,
        options: impl FnOnce(&mut dyn Prompter) -> Result<Vec<(String, String)>, String> + Send + 'static,
        work: impl FnOnce(&Signer, &Provider) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        self.queued = true;
        let mut provider = self.signer.provider.clone().lock_owned().await;
        self.queued = false;
        provider.set_options(&self.prompt(options).await?)?;
        self.blocking(move |signer| work(signer, &provider)).await?
    }

    /// Waits on a thread of its own, so that a slow touch holds up no open session.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Signer) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let signer = self.signer.clone();
        spawn_blocking(move || work(&signer)).await.map_err(|error| Failure::System(error.into()))
    }
}

impl Signer {
    pub fn load(signing: Signing) -> Result<Self, Error> {
        let provider = Arc::new(Mutex::new(Provider::open(&signing.provider)?));
        Ok(Self { provider, signing, order: Arc::default() })
    }

    fn exclude_other_processes(&self) -> Option<File> {
        (self.signing.open_lock)().filter(|file| file.lock().is_ok())
    }

    fn choose_key(&self, provider: &Provider) -> Result<Key, Failure> {
        let mut usable = self.with_pin(|pin| provider.resident_keys(pin))?.into_iter().filter_map(Key::of);
        match &self.signing.key {
            Some(wanted) => usable
                .find(|key| key.point == wanted.point())
                .ok_or_else(|| Failure::NoSuchKey(wanted.fingerprint())),
            None => usable.next().ok_or(Failure::NoKey),
        }
    }

    fn sign(&self, provider: &Provider, key: &Key, data: &[u8], mut flags: u8) -> Result<Assertion, Failure> {
        if self.signing.verify_user || key.listed.flags & USER_VERIFICATION != 0 {
            flags |= USER_VERIFICATION;
        }
        let key_handle = &key.listed.key_handle;
        let signed = self.with_pin(|pin| {
            provider.sign(&SignRequest {
                algorithm: ECDSA,
                data,
                application: APPLICATION,
                key_handle,
                flags,
                pin,
            })
        })?;
        // Nothing is checked here: a lie must reach the server as the key told it.
        let signature = join_signature(&signed.r, &signed.s).ok_or(Failure::Signature)?;
        Ok(Assertion { public_key: key.point, flags: signed.flags, counter: signed.counter, signature })
    }

    fn with_pin<T>(&self, call: impl FnOnce(Option<&str>) -> Result<T, sk_api::Error>) -> Result<T, Failure> {
        let pin = self.signing.pin.as_deref();
        call(pin).map_err(|error| match error {
            sk_api::Error::Failed { code: ERR_PIN_REQUIRED, .. } => {
                Failure::Pin(if pin.is_some() { "wrong" } else { "not set" })
            }
            other => other.into(),
        })
    }
}
