//! Resident keys: one file each in `keys/`.
//!
//! A key's slot is 8 bytes of its application's hash and 8 of its user id's. The slot is the
//! file's name and part of the key's id, so finding or replacing a key touches one file however
//! many there are. The id is the byte 02, the slot, 7 bytes that differ for each key,
//! and 8 that show whether an edit has parted the private key from the public one.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::crypto::Secret;
use crate::store::{Locked, files};
use crate::{Account, Algorithm, Credential, Error, PrivateKey, Protection, PublicKey, Result, User};

const FOLDER: &str = "keys";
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
    algorithm: Algorithm,
    private_key: Secret,
    #[serde(with = "hex")]
    public_key: Vec<u8>,
    cred_protect: Protection,
    #[serde(with = "hex")]
    cred_blob: Vec<u8>,
    large_blob_key: bool,
}

impl Record {
    fn into_credential(self, path: &Path) -> Result<Credential> {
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
        let key = PrivateKey::new(self.algorithm, self.private_key)
            .ok_or_else(|| Error::damaged(path, "private_key is not a P-256 scalar"))?;
        let public_key = PublicKey::from_bytes(self.algorithm, &self.public_key)
            .ok_or_else(|| Error::damaged(path, "public_key has the wrong length"))?;
        Ok(Credential {
            id: self.id.to_vec(),
            key,
            known_public_key: Some(public_key),
            rp_hash: crate::rp_hash(&self.account.application),
            protection: self.cred_protect,
            blob: self.cred_blob,
            has_large_blob_key: self.large_blob_key,
            account: Some(self.account),
        })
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

    /// Stores `credential` for `account`, in place of any earlier key, and returns its id.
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
        let public_key = credential.public_key().as_bytes().to_vec();
        id[ID_LEN - CHECK_LEN..].copy_from_slice(&pair_check(credential.key.secret(), &public_key));
        let record = Record {
            serial,
            id,
            account: account.clone(),
            algorithm: credential.algorithm(),
            private_key: credential.key.secret().clone(),
            public_key,
            cred_protect: credential.protection,
            cred_blob: credential.blob.clone(),
            large_blob_key: credential.has_large_blob_key,
        };
        let folder = self.path(FOLDER);
        self.create_folder(&folder).map_err(Error::io("make", &folder))?;
        self.replace(&slot_path(self.home, &slot), &files::to_json(&record))?;
        Ok(id.to_vec())
    }

    pub(crate) fn has_resident_keys(&self) -> Result<bool> {
        Ok(!self.key_files("")?.is_empty())
    }

    pub(crate) fn remove_resident_keys(&self) -> Result<()> {
        self.key_files("")?.iter().try_for_each(|path| self.remove(path))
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

    pub(crate) fn read_resident_keys_for(&self, rp_hash: &[u8; 32]) -> Result<Vec<Credential>> {
        let mut credentials = self.read_resident_keys(&hex::encode(&rp_hash[..SLOT_LEN / 2]))?;
        credentials.retain(|credential| credential.rp_hash() == rp_hash);
        Ok(credentials)
    }

    pub(crate) fn read_resident_keys(&self, prefix: &str) -> Result<Vec<Credential>> {
        let mut keys = Vec::new();
        for path in self.key_files(prefix)? {
            if let Some(record) = files::read_json::<Record>(&path)? {
                keys.push((record.serial, record.into_credential(&path)?));
            }
        }
        keys.sort_by(|(a_serial, a), (b_serial, b)| (a_serial, a.id()).cmp(&(b_serial, b.id())));
        Ok(keys.into_iter().map(|(_, credential)| credential).collect())
    }

    /// Passes over whatever else is in the folder, such as an editor's backups.
    pub(crate) fn key_files(&self, prefix: &str) -> Result<Vec<PathBuf>> {
        let is_slot = |stem: &str| hex::decode_to_slice(stem, &mut [0; SLOT_LEN]).is_ok();
        let folder = self.path(FOLDER);
        let names = files::names(&folder)?.into_iter();
        let keys =
            names.filter(|name| name.starts_with(prefix) && name.strip_suffix(".json").is_some_and(is_slot));
        Ok(keys.map(|name| folder.join(name)).collect())
    }
}

pub(crate) fn is_resident_id(id: &[u8]) -> bool {
    id.len() == ID_LEN && id[0] == RESIDENT
}

pub(crate) fn read(home: &Path, id: &[u8]) -> Result<Credential> {
    let (path, record) = read_record(home, id)?;
    record.into_credential(&path)
}

fn read_record(home: &Path, id: &[u8]) -> Result<(PathBuf, Record)> {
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
