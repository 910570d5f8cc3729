//! Makes credentials.

use super::Front;
use crate::credential::handle;
use crate::crypto::{Secret, compat};
use crate::store::{Identity, Locked, alias};
use crate::{
    Account, CoseAlgorithm, Credential, Error, ID_LENGTHS, MAX_BLOB_LEN, Model, PrivateKey, Protection,
    Result, Token, Traits, rp_hash,
};

/// What a new credential is to be.
#[derive(Debug, Clone)]
#[non_exhaustive]
#[allow(clippy::disallowed_fields, reason = "the derives read every field")]
pub struct NewCredential {
    /// The algorithm, unless [`of`](Self::of) was given one that OpenSSH lacks.
    #[expect(clippy::disallowed_types, reason = "released")]
    pub algorithm: crate::Algorithm,
    /// SHA-256 of the application.
    pub rp_hash: [u8; 32],
    /// Makes the key resident, for this account.
    pub account: Option<Account>,
    /// Whether it may replace the account's earlier key.
    pub replace: bool,
    /// The credProtect level.
    pub protection: Protection,
    /// The credBlob, of at most [`MAX_BLOB_LEN`] bytes.
    pub blob: Vec<u8>,
    /// Whether it gets a largeBlobKey.
    pub large_blob_key: bool,
    /// Its lasting properties, besides those of the token's profile.
    pub traits: Traits,
    /// The length of its id, within [`ID_LENGTHS`]. The token keeps a file for each such id.
    pub id_len: Option<usize>,
    /// The algorithms that the relying party has offered, for the fault that picks another.
    pub offered: Vec<CoseAlgorithm>,
    /// What the algorithm may be changed to, the best first, if the attestation's format cannot take it.
    #[doc(hidden)]
    pub alternatives: Vec<CoseAlgorithm>,
    pub(super) import: Option<PrivateKey>,
    /// Its id, unless this is empty.
    pub(super) id: Vec<u8>,
    other_algorithm: Option<CoseAlgorithm>,
}

impl NewCredential {
    /// A non-resident key with no extensions, of [any algorithm](Token#algorithms).
    pub fn of(algorithm: CoseAlgorithm, rp_hash: [u8; 32]) -> Self {
        let (algorithm, other_algorithm) = compat::split(algorithm);
        Self {
            algorithm,
            rp_hash,
            account: None,
            replace: false,
            protection: Protection::default(),
            blob: Vec::new(),
            large_blob_key: false,
            traits: Traits::NONE,
            id_len: None,
            offered: Vec::new(),
            alternatives: Vec::new(),
            import: None,
            id: Vec::new(),
            other_algorithm,
        }
    }

    #[expect(clippy::disallowed_fields, reason = "users read it")]
    pub(super) fn set_algorithm(&mut self, algorithm: CoseAlgorithm) {
        (self.algorithm, self.other_algorithm) = compat::split(algorithm);
        self.alternatives.clear();
    }

    /// The algorithm that the key will have.
    #[expect(clippy::disallowed_fields, reason = "users set it")]
    pub fn cose_algorithm(&self) -> CoseAlgorithm {
        let imported = self.import.as_ref().map(PrivateKey::cose_algorithm);
        imported.or(self.other_algorithm).unwrap_or(self.algorithm.into())
    }

    fn check(&self, folder: &Locked<'_>, identity: &Identity, model: &Model, front: Front) -> Result<()> {
        model.require_algorithm(self.cose_algorithm())?;
        if let Some(len) = self.id_len.filter(|len| !ID_LENGTHS.contains(len)) {
            let (least, most) = ID_LENGTHS.into_inner();
            return Err(Error::Invalid(format!("an id has {least} to {most} bytes, not {len}")));
        }
        if self.blob.len() > MAX_BLOB_LEN {
            return Err(Error::Invalid(format!("the credBlob is over the limit of {MAX_BLOB_LEN} bytes")));
        }
        let Some(account) = &self.account else { return Ok(()) };
        model.require(model.max_resident_keys > 0, "resident keys")?;
        account.check()?;
        if rp_hash(&account.application) != self.rp_hash {
            return Err(Error::Invalid("rp_hash is not the hash of the account's application".into()));
        }
        // Counting reads the whole folder, which a lenient token's owner and provider are spared.
        let has_limit = identity.capacity.is_some()
            || !(model.lenient_provider && matches!(front, Front::Provider | Front::Owner));
        match folder.has_key_for(account) {
            true if !self.replace => Err(Error::CredentialExists(account.application.clone())),
            false if has_limit && folder.resident_count()? >= identity.capacity(model) => {
                Err(Error::KeyStoreFull(identity.capacity(model)))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn make(
        self,
        token: &Token,
        folder: &Locked<'_>,
        identity: &Identity,
        front: Front,
    ) -> Result<Enrolment> {
        let (model, algorithm) = (token.model_of(identity), self.cose_algorithm());
        self.check(folder, identity, model, front)?;
        let kind = token.schemes.kind(algorithm).ok_or_else(|| {
            Error::UnsupportedAlgorithm(format!("{algorithm} keys need `Token::with_every_algorithm`"))
        })?;
        let mut file = folder.open_state()?;
        file.state.keys_made = file.state.keys_made.wrapping_add(1);
        let (serial, counter) = (file.state.keys_made, file.state.counter);
        file.save()?;

        let entropy = if identity.seeded {
            identity.secret.derive("credential", &[&serial.to_be_bytes(), &self.rp_hash])
        } else {
            Secret::random()
        };
        let key =
            self.import.or_else(|| token.take_spare_key(algorithm)).unwrap_or_else(|| kind.derive(&entropy));
        let mut credential = Credential {
            id: self.id_len.map_or(self.id, |len| alias::derive(&entropy, len)),
            known_public_key: Some(key.public_key_bytes()),
            key,
            rp_hash: self.rp_hash,
            protection: self.protection,
            blob: self.blob,
            has_large_blob_key: self.large_blob_key,
            traits: self.traits.with(model.traits),
            account: self.account,
            is_unregistered: false,
        };
        let handle = match &credential.account {
            Some(account) => folder.write_resident_key(&credential, account, serial, &entropy)?,
            None => handle::seal(&identity.secret, &credential, &entropy),
        };
        if credential.id.is_empty() {
            credential.id = handle;
        } else {
            folder.write_alias(&credential.id, self.id_len.is_none(), handle)?;
        }
        let counter = if credential.traits.no_counter { 0 } else { counter };
        Ok(Enrolment { credential, counter })
    }
}

/// A credential that has just been made.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Enrolment {
    /// The credential.
    pub credential: Credential,
    /// The token's counter, which enrolling reports and does not move; 0 for a key without one.
    pub counter: u32,
}
