//! `token.json`: what makes this token this token, and changes seldom.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Locked, Pin, PinState, Settings, State, files, state};
use crate::crypto::Secret;
use crate::{Error, FORMAT, Model, Profile, Result};

pub(super) const FILE: &str = "token.json";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Identity {
    format: u64,
    /// Seals the key handles and, if the token is seeded, yields its keys.
    pub secret: Secret,
    pub seeded: bool,
    pub pin: Option<Pin>,
    #[serde(default)]
    pub settings: Settings,
    #[serde(default, skip_serializing_if = "is_default")]
    pub profile: Profile,
    /// How often in a row built-in verification has failed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub uv_misses: u8,
    /// How many resident keys it holds since its owner has filled it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub capacity: Option<usize>,
}

/// Such a field is left out, so that a token which needs none still opens in the first release.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The one field that every format has.
#[derive(Deserialize)]
struct Version {
    format: u64,
}

impl Identity {
    pub fn new(seed: Option<&[u8]>, profile: Profile) -> Self {
        Self {
            format: FORMAT,
            secret: seed.map_or_else(Secret::random, Secret::from_seed),
            seeded: seed.is_some(),
            pin: None,
            settings: Settings::default(),
            profile,
            uv_misses: 0,
            capacity: None,
        }
    }

    pub fn pin_state(&self) -> Option<PinState> {
        self.pin.as_ref().map(|pin| PinState { retries: pin.retries, length: pin.length })
    }

    /// A blocked PIN blocks built-in verification too (CTAP 2.1, section 6.5.3.1).
    pub fn uv_retries(&self, model: &Model) -> u8 {
        match self.pin {
            Some(Pin { retries: 0, .. }) => 0,
            _ => model.uv_tries.saturating_sub(self.uv_misses),
        }
    }

    pub fn capacity(&self, model: &Model) -> usize {
        model.max_resident_keys.min(self.capacity.unwrap_or(usize::MAX))
    }

    pub fn exists(home: &Path) -> bool {
        home.join(FILE).symlink_metadata().is_ok()
    }

    pub fn read(home: &Path) -> Result<Option<Self>> {
        let path = home.join(FILE);
        let Some(bytes) = files::read(&path)? else { return Ok(None) };
        let parsed = files::parse_json::<Self>(&bytes, &path);
        let format = match &parsed {
            Ok(identity) => identity.format,
            Err(_) => files::parse_json::<Version>(&bytes, &path)?.format,
        };
        match format {
            FORMAT => parsed.map(Some),
            0 => Err(Error::damaged(&path, "there is no format 0")),
            found => Err(Error::NewerFormat { home: home.to_owned(), found }),
        }
    }
}

impl Locked<'_> {
    /// Reads the identity, and on first use makes the token.
    pub fn identity(&self, seed: Option<&[u8]>, profile: Profile) -> Result<Identity> {
        if let Some(identity) = self.identity_if_made()? {
            return Ok(identity);
        }
        let identity = Identity::new(seed, profile);
        self.create(&identity)?;
        Ok(identity)
    }

    pub fn identity_if_made(&self) -> Result<Option<Identity>> {
        let identity = Identity::read(self.home)?;
        if identity.is_none() && self.holds_token()? {
            let cause = "it is missing, but other files of a token are there";
            return Err(Error::damaged(&self.path(FILE), cause));
        }
        Ok(identity)
    }

    /// Whether the folder holds anything that a new token would destroy.
    pub fn holds_token(&self) -> Result<bool> {
        // A new state alone is what a process leaves when it dies while making the token.
        let used = match files::read_json::<State>(&self.path(state::FILE)) {
            Ok(state) => state.is_some_and(|state| !state.is_new()),
            Err(Error::Damaged { .. }) => true,
            Err(error) => return Err(error),
        };
        Ok(used || Identity::exists(self.home) || self.has_resident_keys()?)
    }

    /// Writes an empty token. The identity goes last, as the mark that the token is whole.
    pub fn create(&self, identity: &Identity) -> Result<()> {
        self.close_if_empty()?;
        self.write_new_state()?;
        self.write_identity(identity)
    }

    /// Closes the folder to other users. One with other things in it, such as /tmp, is not ours to close.
    pub fn close_if_empty(&self) -> Result<()> {
        if fs::read_dir(self.home).map_err(Error::io("list", self.home))?.next().is_none() {
            let mode = fs::metadata(self.home).map_err(Error::io("read", self.home))?.permissions().mode();
            // Only the owner may change the mode. The files are private whoever owns the folder.
            let _ = fs::set_permissions(self.home, Permissions::from_mode(mode & 0o700));
        }
        Ok(())
    }

    pub fn write_identity(&self, identity: &Identity) -> Result<()> {
        self.replace(&self.path(FILE), &files::to_json(identity))
    }
}
