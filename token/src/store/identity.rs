//! `token.json`: what makes this token this token, and changes seldom.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Locked, files};
use crate::derive::Secret;
use crate::pin::Pin;
use crate::{Error, Result, Settings};

/// The version of the token format that this release writes.
pub const FORMAT: u64 = 1;

const FILE: &str = "token.json";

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
}

/// The one field that every format has.
#[derive(Deserialize)]
struct Version {
    format: u64,
}

impl Identity {
    pub fn new(seed: Option<&[u8]>) -> Self {
        Self {
            format: FORMAT,
            secret: seed.map_or_else(Secret::random, Secret::from_seed),
            seeded: seed.is_some(),
            pin: None,
            settings: Settings::default(),
        }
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
    pub fn identity(&self, seed: Option<&[u8]>) -> Result<Identity> {
        if let Some(identity) = Identity::read(self.home)? {
            return Ok(identity);
        }
        if self.holds_token()? {
            return Err(Error::damaged(
                &self.path(FILE),
                "it is missing, but other files of a token are there",
            ));
        }
        let identity = Identity::new(seed);
        self.create(&identity)?;
        Ok(identity)
    }

    pub fn write_identity(&self, identity: &Identity) -> Result<()> {
        self.replace(&self.path(FILE), &files::to_json(identity))
    }
}
