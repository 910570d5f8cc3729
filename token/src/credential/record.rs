//! A credential: a private key, and what the relying party attached to it.

use hmac::{Hmac, KeyInit as _, Mac as _};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use super::{Traits, flags};
use crate::crypto::{self, OpensshKey};
use crate::{CoseAlgorithm, Error, PrivateKey, Result};

/// Starts the id of an unregistered key. The rest is the id of the key that it stands in for.
pub(crate) const UNREGISTERED: u8 = 0x03;

/// SHA-256 of an application, which WebAuthn calls a relying party id.
pub fn rp_hash(application: &str) -> [u8; 32] {
    Sha256::digest(application).into()
}

/// The credProtect level (CTAP 2.1, section 12.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub enum Protection {
    /// Works without user verification.
    #[default]
    UvOptional = 1,
    /// Without user verification, works only for a caller that has its id.
    UvOptionalWithId = 2,
    /// Needs user verification: OpenSSH's `verify-required`.
    UvRequired = 3,
}

impl TryFrom<u8> for Protection {
    type Error = Error;

    fn try_from(level: u8) -> Result<Self> {
        match level {
            1 => Ok(Self::UvOptional),
            2 => Ok(Self::UvOptionalWithId),
            3 => Ok(Self::UvRequired),
            _ => Err(Error::Invalid(format!("credProtect level {level} is not 1, 2 or 3"))),
        }
    }
}

impl From<Protection> for u8 {
    fn from(protection: Protection) -> Self {
        protection as Self
    }
}

/// WebAuthn's user entity.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// The user handle.
    #[serde(with = "hex")]
    pub id: Vec<u8>,
    /// The account's name.
    pub name: Option<String>,
    /// The name to show.
    pub display_name: Option<String>,
}

impl User {
    /// The user as OpenSSH enrols one: `name`, of at most 31 bytes, zero-padded to an id of 32.
    pub fn openssh(name: &[u8]) -> Result<Self> {
        if name.len() > 31 {
            return Err(Error::Invalid(format!("the user has {} bytes; the limit is 31", name.len())));
        }
        let mut id = name.to_vec();
        id.resize(32, 0);
        let name =
            if name.is_empty() { "openssh".into() } else { String::from_utf8_lossy(name).into_owned() };
        Ok(Self { id, name: Some(name.clone()), display_name: Some(name) })
    }
}

/// Whose a resident key is. A token holds one key for each application and user id.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Account {
    /// The application, or relying party id.
    pub application: String,
    /// The relying party's name.
    pub rp_name: Option<String>,
    /// The user.
    pub user: User,
}

/// A key of the token, resident or opened from its handle.
///
/// Only a token [with every algorithm](crate::Token#algorithms) gives ES384 and RS256 keys.
/// [`algorithm`](Self::algorithm), [`public_key`](Self::public_key) and [`self_attest`](Self::self_attest)
/// have no answer for those, and panic; every other method takes any key.
#[derive(Debug, Clone)]
pub struct Credential {
    pub(crate) id: Vec<u8>,
    pub(crate) key: PrivateKey,
    /// Stored with resident keys, so that listing them needs no curve arithmetic.
    pub(crate) known_public_key: Option<Vec<u8>>,
    pub(crate) rp_hash: [u8; 32],
    pub(crate) protection: Protection,
    pub(crate) blob: Vec<u8>,
    pub(crate) has_large_blob_key: bool,
    pub(crate) traits: Traits,
    pub(crate) account: Option<Account>,
    /// Whether it is a [stand-in](Self::unregistered). An id that was given may start as those do.
    pub(crate) is_unregistered: bool,
}

impl Credential {
    /// The credential id, which OpenSSH calls the key handle: at most 128 bytes, unless its length was chosen.
    pub fn id(&self) -> &[u8] {
        &self.id
    }

    /// 16 hex digits that name the key in the journal and on the command line.
    pub fn short_id(&self) -> String {
        hex::encode(&Sha256::digest(&self.id)[..8])
    }

    /// The key's algorithm.
    pub fn cose_algorithm(&self) -> CoseAlgorithm {
        self.key.cose_algorithm()
    }

    /// The uncompressed point, the 32 bytes of an Ed25519 key, or the RSA modulus.
    pub fn public_key_bytes(&self) -> Vec<u8> {
        self.known_public_key.clone().unwrap_or_else(|| self.key.public_key_bytes())
    }

    /// The public key as a COSE_Key, in the key order of CTAP's canonical CBOR.
    pub fn cose_key(&self) -> ciborium::Value {
        self.cose_algorithm().cose_key(&self.public_key_bytes())
    }

    /// The public key as a SubjectPublicKeyInfo in DER.
    pub fn public_key_der(&self) -> Result<Vec<u8>> {
        self.key.to_der(&self.public_key_bytes())
    }

    /// The same in PEM.
    pub fn public_key_pem(&self) -> Result<String> {
        crypto::to_pem("PUBLIC KEY", &self.public_key_der()?)
    }

    /// The private key in PKCS#8, if it is an ES256 or EdDSA one.
    #[doc(hidden)]
    pub fn private_key_der(&self) -> Option<Vec<u8>> {
        self.key.to_pkcs8()
    }

    /// The `authorized_keys` line of a resident key. Other keys do not know their application.
    pub fn openssh_public_key(&self) -> Result<String> {
        let account = self.account().ok_or_else(|| Error::Invalid("the key is not resident".into()))?;
        self.openssh_public_key_for(&account.application)
    }

    /// The `authorized_keys` line of this key, whose application is `application`.
    #[doc(hidden)]
    pub fn openssh_public_key_for(&self, application: &str) -> Result<String> {
        self.for_openssh(application)?.line()
    }

    /// The file that `ssh -i` takes for this key, whose application is `application`. It holds the key's
    /// handle and no secret.
    pub fn openssh_private_key(&self, application: &str) -> Result<String> {
        // OpenSSH's flags for presence and verification are the authenticator's.
        let verify = if self.protection == Protection::UvRequired { flags::UV } else { 0 };
        self.openssh_key_file(application, flags::UP | verify)
    }

    /// The same file with these flags.
    #[doc(hidden)]
    pub fn openssh_key_file(&self, application: &str, flags: u8) -> Result<String> {
        self.for_openssh(application)?.private_file(flags, &self.id)
    }

    /// SHA-256 of the key's application.
    pub fn rp_hash(&self) -> &[u8; 32] {
        &self.rp_hash
    }

    /// The credProtect level.
    pub fn protection(&self) -> Protection {
        self.protection
    }

    /// Whether credProtect lets it answer a caller who is `verified`, or has `listed` its id.
    pub fn answers(&self, verified: bool, listed: bool) -> bool {
        match self.protection {
            Protection::UvOptional => true,
            Protection::UvOptionalWithId => verified || listed,
            Protection::UvRequired => verified,
        }
    }

    /// Its lasting properties.
    pub fn traits(&self) -> Traits {
        self.traits
    }

    /// The credBlob; empty if there is none.
    pub fn blob(&self) -> &[u8] {
        &self.blob
    }

    /// Whose key this is, if it is resident.
    pub fn account(&self) -> Option<&Account> {
        self.account.as_ref()
    }

    /// The hmac-secret key. There is one for verified users and one for others.
    pub fn hmac_secret(&self, verified: bool) -> [u8; 32] {
        self.key.secret().derive("hmac-secret", &[&[verified.into()]]).0
    }

    /// hmac-secret's output for one salt.
    pub fn hmac_output(&self, verified: bool, salt: &[u8; 32]) -> [u8; 32] {
        let mac = Hmac::<Sha256>::new_from_slice(&self.hmac_secret(verified));
        mac.expect("HMAC takes keys of any length").chain_update(salt).finalize().into_bytes().into()
    }

    /// The largeBlobKey, if the key was made with one.
    pub fn large_blob_key(&self) -> Option<[u8; 32]> {
        self.has_large_blob_key.then(|| self.key.secret().derive("large blob key", &[]).0)
    }

    /// A stand-in that is like this key in all but its key pair and id. The token signs with it, and
    /// journals that as the fault `unregistered-key`.
    #[must_use]
    pub fn unregistered(&self) -> Self {
        let key = self.key.sibling("unregistered key");
        let id = [&[UNREGISTERED], self.id()].concat();
        Self { id, key, known_public_key: None, is_unregistered: true, ..self.clone() }
    }

    /// This key as a client takes it to be that wants it verified whenever `other` is.
    #[must_use]
    pub fn as_protected_as(self, other: &Self) -> Self {
        Self { protection: self.protection.max(other.protection), ..self }
    }

    fn for_openssh(&self, application: &str) -> Result<OpensshKey> {
        OpensshKey::new(self.cose_algorithm(), &self.public_key_bytes(), application)
    }
}
