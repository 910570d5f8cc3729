//! The token as a whole: finding it, making it, its counter, and wiping it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::attest::Formats;
use crate::credential::{UNREGISTERED, handle};
use crate::crypto::Schemes;
use crate::damage;
use crate::store::{Identity, LOCK_TIMEOUT, Locked, Pin, alias, resident};
use crate::{
    CoseAlgorithm, Credential, Error, Fault, Model, PrivateKey, Profile, Result, Settings, environment,
};

/// A security key made of files.
///
/// This value only names the folder. Every call reads it afresh, so any number of threads and
/// processes can share a token, and the first call that needs one makes an empty token.
///
/// # Algorithms
/// It makes, finds and lists ES256 and EdDSA keys, and passes over others. With the feature
/// `every-algorithm`, `with_every_algorithm` adds ES384, RS256 and the rest.
#[derive(Clone)]
pub struct Token {
    home: PathBuf,
    seed: Option<Vec<u8>>,
    new_profile: Profile,
    pose: Option<Arc<Model>>,
    pub(crate) schemes: Schemes,
    pub(crate) formats: Formats,
    pub(crate) join_damaged: Option<damage::key::Join>,
    /// The hop of an SSH login that its requests are for.
    pub(crate) hop: Option<u32>,
    pub(super) own_faults: Vec<Fault>,
    spare_key: Arc<Mutex<Option<PrivateKey>>>,
    pub(crate) has_unknown_clients: bool,
    pub(crate) is_quiet: bool,
}

impl Token {
    /// The token in `home`. This looks at neither the disk nor the environment.
    pub fn at(home: impl Into<PathBuf>) -> Self {
        Self {
            home: home.into(),
            seed: None,
            new_profile: Profile::default(),
            pose: None,
            hop: None,
            schemes: Schemes::default(),
            formats: Formats::default(),
            join_damaged: None,
            own_faults: Vec::new(),
            spare_key: Arc::default(),
            has_unknown_clients: false,
            is_quiet: false,
        }
    }

    /// The token that `SK_SOFT_HOME` names, with `SK_SOFT_SEED`, `SK_SOFT_PROFILE` and `SK_SOFT_FAULTS`.
    pub fn from_env() -> Result<Self> {
        let token = Self::at(environment::home()?).with_seed(environment::seed());
        let faults = token.process_faults()?;
        Ok(token.with_profile(environment::profile()?).with_faults(faults))
    }

    /// Sets the seed for a token that is yet to be made. An existing token keeps its own.
    #[must_use]
    pub fn with_seed(self, seed: Option<Vec<u8>>) -> Self {
        Self { seed, ..self }
    }

    /// Sets the profile for a token that is yet to be made. An existing token keeps its own.
    #[must_use]
    pub fn with_profile(self, new_profile: Profile) -> Self {
        Self { new_profile, ..self }
    }

    /// Has the token act as `model` through this value, whatever its own profile.
    #[must_use]
    pub fn posing_as(self, model: Model) -> Self {
        Self { pose: Some(Arc::new(model)), ..self }
    }

    /// Lets this value make, find and list keys of every algorithm, and attest in every format. See
    /// [`Credential`] for the methods that take only ES256 and EdDSA.
    #[cfg(feature = "every-algorithm")]
    #[must_use]
    pub fn with_every_algorithm(self) -> Self {
        Self {
            schemes: crate::crypto::EVERY_SCHEME,
            formats: crate::attest::EVERY_FORMAT,
            join_damaged: Some(damage::key::join),
            ..self
        }
    }

    /// Makes a random key now, which the next registration of `algorithm` through this value or a clone
    /// takes. The search for RSA's primes then does not count against a server's challenge.
    #[cfg(feature = "every-algorithm")]
    #[doc(hidden)]
    pub fn with_spare_key(self, algorithm: CoseAlgorithm) -> Result<Self> {
        let kind = crate::crypto::EVERY_SCHEME.kind(algorithm);
        let kind = kind.ok_or_else(|| Error::UnsupportedAlgorithm(algorithm.to_string()))?;
        let key = kind.derive(&crate::crypto::Secret::random());
        Ok(Self { spare_key: Arc::new(Some(key).into()), ..self })
    }

    pub(crate) fn take_spare_key(&self, algorithm: CoseAlgorithm) -> Option<PrivateKey> {
        self.spare_key.lock().ok()?.take_if(|key| key.cose_algorithm() == algorithm)
    }

    /// Sets faults for the requests made through this value, on top of the stored ones.
    #[must_use]
    pub fn with_faults(self, own_faults: Vec<Fault>) -> Self {
        Self { own_faults, ..self }
    }

    /// The same token, whose requests print no warning of a fault that did not fire.
    #[doc(hidden)]
    #[must_use]
    pub fn quiet(self) -> Self {
        Self { is_quiet: true, ..self }
    }

    /// The faults that [`with_faults`](Self::with_faults) set.
    pub fn faults(&self) -> &[Fault] {
        &self.own_faults
    }

    /// The token's folder.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Whether the token has been made, whole or not.
    pub fn exists(&self) -> bool {
        let has_remains =
            || Locked::acquire_existing(&self.home, LOCK_TIMEOUT)?.map_or(Ok(false), |it| it.holds_token());
        Identity::exists(&self.home) || self.home.exists() && has_remains().unwrap_or(true)
    }

    /// Makes the token if need be, and checks that it opens.
    pub fn ensure(&self) -> Result<()> {
        self.counter().map(drop)
    }

    /// Makes an empty token. With `force` it replaces one that exists, unless a later release
    /// wrote that.
    pub fn init(&self, pin: Option<&str>, force: bool) -> Result<()> {
        let mut identity = Identity::new(self.seed.as_deref(), self.new_profile);
        identity.pin =
            pin.map(|pin| Pin::new(pin, &identity.settings, self.model_of(&identity))).transpose()?;
        let folder = self.lock_folder()?;
        if force {
            folder.remove_resident_keys()?;
            folder.remove_aliases()?;
            folder.remove_large_blob()?;
            folder.remove_faults()?;
            folder.remove_journal()?;
            folder.remove_last_logins()?;
            folder.remove_history()?;
            // The old handles die first, so that none of them ever signs with the counter back at 0.
            if Identity::exists(&self.home) {
                folder.write_identity(&identity)?;
            }
        } else if folder.holds_token()? {
            return Err(Error::TokenExists(self.home.clone()));
        }
        folder.create(&identity)
    }

    /// A factory reset: every key and handle dies, with the PIN, the settings and the large blob.
    /// The profile, the counter, the stored faults and the journal stay.
    pub fn reset(&self) -> Result<()> {
        let (folder, mut identity) = self.lock()?;
        folder.remove_resident_keys()?;
        folder.remove_aliases()?;
        folder.remove_large_blob()?;
        identity.secret = identity.secret.derive("reset", &[]);
        identity.pin = None;
        identity.uv_misses = 0;
        identity.capacity = None;
        identity.settings = Settings::default();
        folder.write_identity(&identity)
    }

    /// The token's own profile.
    pub fn profile(&self) -> Result<Profile> {
        Ok(self.identity()?.profile)
    }

    pub(crate) fn model_of(&self, identity: &Identity) -> &Model {
        self.pose.as_deref().unwrap_or(identity.profile.model())
    }

    /// Whether the token was made from a seed.
    pub fn is_seeded(&self) -> Result<bool> {
        Ok(self.identity()?.seeded)
    }

    /// The real counter. The next honest signature reports one more.
    pub fn counter(&self) -> Result<u32> {
        Ok(self.lock()?.0.read_state()?.counter)
    }

    /// Sets the real counter.
    pub fn set_counter(&self, counter: u32) -> Result<()> {
        let (folder, _) = self.lock()?;
        let mut file = folder.open_state()?;
        file.state.counter = counter;
        file.save()
    }

    /// The credential with this id, resident or not, if it belongs to this application.
    pub fn credential(&self, id: &[u8], rp_hash: &[u8; 32]) -> Result<Credential> {
        self.find(&self.identity()?, id, rp_hash)
    }

    pub(crate) fn find(&self, identity: &Identity, id: &[u8], rp_hash: &[u8; 32]) -> Result<Credential> {
        match (self.find_real(identity, id, rp_hash), id) {
            (Err(Error::UnknownCredential(_)), [UNREGISTERED, real @ ..]) => {
                Ok(self.find_real(identity, real, rp_hash)?.unregistered())
            }
            (found, _) => found,
        }
    }

    fn find_real(&self, identity: &Identity, id: &[u8], rp_hash: &[u8; 32]) -> Result<Credential> {
        let handle = alias::resolve(&self.home, id)?;
        if !resident::is_resident_id(&handle) {
            let credential = handle::open(&identity.secret, self.schemes, &handle, rp_hash)?;
            return Ok(Credential { id: id.to_vec(), ..credential });
        }
        let credential = resident::read(&self.home, &handle, self.schemes)?;
        if credential.rp_hash() == rp_hash { Ok(credential) } else { Err(Error::WrongApplication) }
    }

    /// Reads the identity without the lock, unless the token is still to be made.
    pub(crate) fn identity(&self) -> Result<Identity> {
        Identity::read(&self.home)?.map_or_else(|| Ok(self.lock()?.1), Ok)
    }

    /// Locks the token. Reading the identity also proves that this release may write to it.
    pub(crate) fn lock(&self) -> Result<(Locked<'_>, Identity)> {
        self.lock_within(LOCK_TIMEOUT)
    }

    /// Locks the token if there is one. What only looks, waits or tidies up takes this, so that it does
    /// not bring back a token that was removed.
    pub(crate) fn lock_if_made(&self) -> Result<Option<Locked<'_>>> {
        self.lock_if_made_within(LOCK_TIMEOUT)
    }

    pub(crate) fn lock_if_made_within(&self, patience: Duration) -> Result<Option<Locked<'_>>> {
        let Some(folder) = Locked::acquire_existing(&self.home, patience)? else { return Ok(None) };
        Ok(folder.identity_if_made()?.map(|_| folder))
    }

    pub(crate) fn lock_within(&self, patience: Duration) -> Result<(Locked<'_>, Identity)> {
        let folder = Locked::acquire(&self.home, patience)?;
        let identity = folder.identity(self.seed.as_deref(), self.new_profile)?;
        Ok((folder, identity))
    }

    pub(crate) fn update_identity<T>(&self, change: impl FnOnce(&mut Identity) -> Result<T>) -> Result<T> {
        let (folder, mut identity) = self.lock()?;
        let outcome = change(&mut identity)?;
        folder.write_identity(&identity)?;
        Ok(outcome)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token")
            .field("home", &self.home)
            .field("faults", &self.own_faults)
            .finish_non_exhaustive()
    }
}
