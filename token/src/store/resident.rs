//! Resident keys: one file each in `keys/`.
//!
//! A key's slot is 8 bytes of its application's hash and 8 of its user id's. The slot is the
//! file's name and part of the key's id, so finding or replacing a key touches one file however
//! many there are. The id is the byte 02, the slot, 7 bytes that differ for each key,
//! and 8 that show whether an edit has parted the private key from the public one.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::{Locked, alias, files};
use crate::credential::handle::NOT_AT_HAND;
use crate::crypto::{Schemes, Secret};
use crate::{Account, CoseAlgorithm, Credential, Error, Protection, Result, Traits, User};

pub(super) const FOLDER: &str = "keys";
const RESIDENT: u8 = 0x02;
const ID_LEN: usize = 32;
const SLOT_LEN: usize = 16;
const CHECK_LEN: usize = 8;
const GONE: Error =
    Error::UnknownCredential("its resident key was removed or replaced, or is another token's");

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    /// Orders the keys by creation.
    serial: u64,
    #[serde(with = "hex")]
    id: [u8; ID_LEN],
    account: Account,
    algorithm: CoseAlgorithm,
    private_key: Secret,
    #[serde(with = "hex")]
    public_key: Vec<u8>,
    cred_protect: Protection,
    #[serde(with = "hex")]
    cred_blob: Vec<u8>,
    large_blob_key: bool,
    #[serde(default, skip_serializing_if = "Traits::is_none")]
    traits: Traits,
    /// The id that clients know, if it or its length was chosen.
    #[serde(default, with = "hex", skip_serializing_if = "Vec::is_empty")]
    alias: Vec<u8>,
}

impl Record {
    /// `None` if its algorithm is not among `schemes`.
    fn into_credential(self, path: &Path, schemes: Schemes) -> Result<Option<Credential>> {
        let slot = self.account.slot();
        if self.id[1..=SLOT_LEN] != slot || !path.ends_with(slot_path(Path::new(""), &slot)) {
            return Err(Error::damaged(path, "the file's name, id, application and user id do not agree"));
        }
        if !self.id.ends_with(&pair_check(&self.private_key, &self.public_key)) {
            return Err(Error::damaged(
                path,
                "the key was edited, which only `sk-soft key add --from` can do",
            ));
        }
        if self.public_key.len() != self.algorithm.public_key_len() {
            return Err(Error::damaged(path, "public_key has the wrong length"));
        }
        let Some(kind) = schemes.kind(self.algorithm) else { return Ok(None) };
        let key = kind
            .open(self.private_key)
            .ok_or_else(|| Error::damaged(path, "private_key is not a P-256 scalar"))?;
        Ok(Some(Credential {
            id: if self.alias.is_empty() { self.id.to_vec() } else { self.alias },
            key,
            known_public_key: Some(self.public_key),
            rp_hash: crate::rp_hash(&self.account.application),
            protection: self.cred_protect,
            blob: self.cred_blob,
            has_large_blob_key: self.large_blob_key,
            traits: self.traits,
            account: Some(self.account),
            is_unregistered: false,
        }))
    }
}

impl Account {
    /// Keeps a key's file well under the size at which it would no longer be read.
    pub(crate) fn check(&self) -> Result<()> {
        const LIMIT: usize = 4096;
        let len = |name: &Option<String>| name.as_ref().map_or(0, String::len);
        let fields = [
            ("application", self.application.len()),
            ("relying party name", len(&self.rp_name)),
            ("user id", self.user.id.len()),
            ("user name", len(&self.user.name)),
            ("display name", len(&self.user.display_name)),
        ];
        match fields.into_iter().find(|&(_, len)| len > LIMIT) {
            Some((field, len)) => {
                Err(Error::Invalid(format!("the {field} has {len} bytes; the limit is {LIMIT}")))
            }
            None => Ok(()),
        }
    }

    fn slot(&self) -> Vec<u8> {
        let half = SLOT_LEN / 2;
        [&crate::rp_hash(&self.application)[..half], &Sha256::digest(&self.user.id)[..half]].concat()
    }
}

impl Locked<'_> {
    pub(crate) fn has_key_for(&self, account: &Account) -> bool {
        slot_path(self.home, &account.slot()).exists()
    }

    /// Stores `credential` for `account`, in place of any earlier key, and returns its handle. If it has an
    /// id already, that is kept as its alias.
    pub(crate) fn write_resident_key(
        &self,
        credential: &Credential,
        account: &Account,
        serial: u64,
        entropy: &Secret,
    ) -> Result<Vec<u8>> {
        let slot = account.slot();
        let mut id = entropy.derive("resident id", &[&credential.key.secret().0]).0;
        id[0] = RESIDENT;
        id[1..=SLOT_LEN].copy_from_slice(&slot);
        let public_key = credential.public_key_bytes();
        id[ID_LEN - CHECK_LEN..].copy_from_slice(&pair_check(credential.key.secret(), &public_key));
        let record = Record {
            serial,
            id,
            account: account.clone(),
            algorithm: credential.cose_algorithm(),
            private_key: credential.key.secret().clone(),
            public_key,
            cred_protect: credential.protection,
            cred_blob: credential.blob.clone(),
            large_blob_key: credential.has_large_blob_key,
            traits: credential.traits,
            alias: credential.id.clone(),
        };
        let folder = self.path(FOLDER);
        self.create_folder(&folder).map_err(Error::io("make", &folder))?;
        self.replace(&slot_path(self.home, &slot), &files::to_json(&record))?;
        Ok(id.to_vec())
    }

    pub(crate) fn has_resident_keys(&self) -> Result<bool> {
        Ok(self.resident_count()? > 0)
    }

    pub(crate) fn remove_resident_keys(&self) -> Result<()> {
        self.records(FOLDER, "")?.iter().try_for_each(|path| self.remove(path))
    }

    pub(crate) fn remove_resident_key(&self, id: &[u8]) -> Result<()> {
        self.remove(&read_record(self.home, id)?.0)
    }

    pub(crate) fn update_user(&self, id: &[u8], user: User) -> Result<()> {
        let (path, mut record) = read_record(self.home, id)?;
        if record.account.user.id != user.id {
            return Err(Error::Invalid("the user id of a resident key cannot change".into()));
        }
        record.account.user = user;
        record.account.check()?;
        self.replace(&path, &files::to_json(&record))
    }

    pub(crate) fn read_resident_keys_for(
        &self,
        rp_hash: &[u8; 32],
        schemes: Schemes,
    ) -> Result<Vec<Credential>> {
        let mut credentials = self.read_resident_keys(&hex::encode(&rp_hash[..SLOT_LEN / 2]), schemes)?;
        credentials.retain(|credential| credential.rp_hash() == rp_hash);
        Ok(credentials)
    }

    pub(crate) fn read_resident_keys(&self, prefix: &str, schemes: Schemes) -> Result<Vec<Credential>> {
        let mut keys = Vec::new();
        for path in self.records(FOLDER, prefix)? {
            if let Some(record) = files::read_json::<Record>(&path)? {
                let serial = record.serial;
                keys.extend(record.into_credential(&path, schemes)?.map(|key| (serial, key)));
            }
        }
        keys.sort_by(|(a_serial, a), (b_serial, b)| (a_serial, a.id()).cmp(&(b_serial, b.id())));
        Ok(keys.into_iter().map(|(_, credential)| credential).collect())
    }

    pub(crate) fn resident_count(&self) -> Result<usize> {
        Ok(self.records(FOLDER, "")?.len())
    }
}

pub(crate) fn is_resident_id(id: &[u8]) -> bool {
    id.len() == ID_LEN && id[0] == RESIDENT
}

pub(crate) fn read(home: &Path, id: &[u8], schemes: Schemes) -> Result<Credential> {
    let (path, record) = read_record(home, id)?;
    record.into_credential(&path, schemes)?.ok_or(NOT_AT_HAND)
}

fn read_record(home: &Path, id: &[u8]) -> Result<(PathBuf, Record)> {
    let id = &alias::resolve(home, id)?[..];
    if !is_resident_id(id) {
        return Err(Error::UnknownCredential("it is not a resident key's"));
    }
    let path = slot_path(home, &id[1..=SLOT_LEN]);
    let record = files::read_json::<Record>(&path)?.filter(|record| record.id == id).ok_or(GONE)?;
    Ok((path, record))
}

/// A hash, because computing the public key would take as long as a signature.
fn pair_check(private_key: &Secret, public_key: &[u8]) -> [u8; CHECK_LEN] {
    *private_key.derive("key pair", &[public_key]).0.first_chunk().expect("32 bytes hold 8")
}

fn slot_path(home: &Path, slot: &[u8]) -> PathBuf {
    home.join(format!("{FOLDER}/{}.json", hex::encode(slot)))
}
