//! Reaches the key through its provider, for one login at a time.

use std::fs::File;
use std::path::Path;
use std::sync::{self, Arc, PoisonError};

use sk_api::abi::{ECDSA, ERR_PIN_REQUIRED, USER_VERIFICATION};
use sk_api::{Provider, ResidentKey, SignRequest};
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::spawn_blocking;

use super::Signing;
use super::failure::Failure;
use crate::assertion::{Assertion, join_signature};
use crate::key::Point;
use crate::{APPLICATION, Error};

pub(super) struct Signer {
    /// Locked during each call: a provider need not be thread-safe.
    provider: sync::Mutex<Provider>,
    signing: Signing,
    order: Arc<Mutex<()>>,
}

/// A listed key that can log in.
pub(super) struct Key {
    pub point: Point,
    listed: ResidentKey,
}

/// One login's use of the key. From its first signature until it is dropped no other login signs, so
/// the server meets the counters in the order in which they were made.
pub(super) struct Turn {
    signer: Arc<Signer>,
    held: Option<(Option<File>, OwnedMutexGuard<()>)>,
}

impl Turn {
    pub fn new(signer: Arc<Signer>) -> Self {
        Self { signer, held: None }
    }

    /// Lists the keys anew, as libpq does for each connection.
    pub async fn choose_key(&self) -> Result<Key, Failure> {
        self.blocking(Signer::choose_key).await
    }

    pub async fn sign(&mut self, key: Key, data: Vec<u8>, flags: u8) -> Result<Assertion, Failure> {
        if self.held.is_none() {
            let in_process = self.signer.order.clone().lock_owned().await;
            let file = self.blocking(|signer| Ok(signer.signing.lock_file.as_deref().and_then(lock))).await?;
            self.held = Some((file, in_process));
        }
        self.blocking(move |signer| signer.sign(&key, &data, flags)).await
    }

    /// Waits on a thread of its own, so that a slow touch holds up no open session.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Signer) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let signer = self.signer.clone();
        spawn_blocking(move || work(&signer)).await.map_err(|error| Failure::System(error.into()))?
    }
}

fn lock(path: &Path) -> Option<File> {
    let file = File::options().append(true).create(true).open(path).ok()?;
    file.lock().ok().map(|()| file)
}

impl Signer {
    pub fn load(signing: Signing) -> Result<Self, Error> {
        Ok(Self { provider: Provider::open(&signing.provider)?.into(), signing, order: Arc::default() })
    }

    fn choose_key(&self) -> Result<Key, Failure> {
        let mut usable = self
            .call(|provider, pin| provider.resident_keys(pin))?
            .into_iter()
            .filter(|listed| listed.application == APPLICATION && listed.algorithm == ECDSA)
            .filter_map(|listed| Some(Key { point: listed.public_key[..].try_into().ok()?, listed }));
        match &self.signing.key {
            Some(wanted) => usable
                .find(|key| key.point == wanted.point())
                .ok_or_else(|| Failure::NoSuchKey(wanted.fingerprint())),
            None => usable.next().ok_or(Failure::NoKey),
        }
    }

    fn sign(&self, key: &Key, data: &[u8], mut flags: u8) -> Result<Assertion, Failure> {
        if self.signing.verify_user || key.listed.flags & USER_VERIFICATION != 0 {
            flags |= USER_VERIFICATION;
        }
        let key_handle = &key.listed.key_handle;
        let signed = self.call(|provider, pin| {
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

    fn call<T>(
        &self,
        call: impl FnOnce(&Provider, Option<&str>) -> Result<T, sk_api::Error>,
    ) -> Result<T, Failure> {
        let pin = self.signing.pin.as_deref();
        let provider = self.provider.lock().unwrap_or_else(PoisonError::into_inner);
        call(&provider, pin).map_err(|error| match error {
            sk_api::Error::Failed { code: ERR_PIN_REQUIRED, .. } => {
                Failure::Pin(if pin.is_some() { "wrong" } else { "not set" })
            }
            other => other.into(),
        })
    }
}
