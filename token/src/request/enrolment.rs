//! Makes credentials.

use crate::credential::handle;
use crate::crypto::Secret;
use crate::store::{Identity, Locked};
use crate::{
    Account, Algorithm, Credential, Error, MAX_BLOB_LEN, PrivateKey, Protection, Result, flags, rp_hash,
};

/// What a new credential is to be.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NewCredential {
    /// The algorithm.
    pub algorithm: Algorithm,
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
    pub(super) import: Option<PrivateKey>,
}

impl NewCredential {
    /// A non-resident key with no extensions.
    pub fn new(algorithm: Algorithm, rp_hash: [u8; 32]) -> Self {
        Self {
            algorithm,
            rp_hash,
            account: None,
            replace: false,
            protection: Protection::default(),
            blob: Vec::new(),
            large_blob_key: false,
            import: None,
        }
    }

    fn check(&self, folder: &Locked<'_>) -> Result<()> {
        if self.blob.len() > MAX_BLOB_LEN {
            return Err(Error::Invalid(format!("the credBlob is over the limit of {MAX_BLOB_LEN} bytes")));
        }
        let Some(account) = &self.account else { return Ok(()) };
        account.check()?;
        if rp_hash(&account.application) != self.rp_hash {
            return Err(Error::Invalid("rp_hash is not the hash of the account's application".into()));
        }
        if !self.replace && folder.has_key_for(account) {
            return Err(Error::CredentialExists(account.application.clone()));
        }
        Ok(())
    }

    pub(crate) fn make(self, folder: &Locked<'_>, identity: &Identity) -> Result<Enrolment> {
        self.check(folder)?;
        let mut file = folder.open_state()?;
        file.state.keys_made = file.state.keys_made.wrapping_add(1);
        let (serial, counter) = (file.state.keys_made, file.state.counter);
        file.save()?;

        let entropy = if identity.seeded {
            identity.secret.derive("credential", &[&serial.to_be_bytes(), &self.rp_hash])
        } else {
            Secret::random()
        };
        let key = self.import.unwrap_or_else(|| PrivateKey::derive(self.algorithm, &entropy));
        let mut credential = Credential {
            id: Vec::new(),
            known_public_key: Some(key.public_key()),
            key,
            rp_hash: self.rp_hash,
            protection: self.protection,
            blob: self.blob,
            has_large_blob_key: self.large_blob_key,
            account: self.account,
        };
        credential.id = match &credential.account {
            Some(account) => folder.write_resident_key(&credential, account, serial, &entropy)?,
            None => handle::seal(&identity.secret, &credential, &entropy),
        };
        Ok(Enrolment { credential, counter })
    }
}

/// A credential that has just been made.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Enrolment {
    /// The credential.
    pub credential: Credential,
    /// The token's counter, which enrolling reports and does not move.
    pub counter: u32,
}

impl Enrolment {
    /// The authenticator data to attest (WebAuthn Level 3, section 6.5.1). `extensions` is a CBOR
    /// map or empty. The AT and ED flags are added here.
    pub fn auth_data(&self, aaguid: &[u8; 16], flags: u8, extensions: &[u8]) -> Vec<u8> {
        let id = self.credential.id();
        let id_len = u16::try_from(id.len()).expect("an id has at most 128 bytes");
        let mut data = [
            &self.credential.rp_hash()[..],
            &[flags::announcing(flags | flags::AT, extensions)],
            &self.counter.to_be_bytes(),
            aaguid,
            &id_len.to_be_bytes(),
            id,
        ]
        .concat();
        ciborium::into_writer(&self.credential.public_key().to_cose(), &mut data)
            .expect("a Vec takes any write");
        data.extend_from_slice(extensions);
        data
    }
}
