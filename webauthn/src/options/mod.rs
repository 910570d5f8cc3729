//! The options of the two ceremonies (WebAuthn Level 3, sections 5.4 and 5.5), as servers send them.
//!
//! Unknown members and unknown values of an enumeration are ignored, as in a browser.

mod find;
mod idl;
mod objection;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use sk_soft_token::Model;

pub use find::{MAX_OPTIONS_LEN, find};
pub use objection::browser_objection;

use crate::bytes::LOST;
use crate::{Bytes, Error, Result};

pub(crate) const PUBLIC_KEY: &str = "public-key";
const MAX_USER_ID_LEN: usize = 64;
/// ES256 and RS256, which an empty list stands for.
const DEFAULT_ALGORITHMS: [i64; 2] = [-7, -257];

/// What a server asks of a registration.
#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CreationOptions {
    pub rp: RelyingParty,
    pub user: UserEntity,
    pub challenge: Bytes,
    pub_key_cred_params: Vec<Parameters>,
    #[serde(default)]
    pub timeout: Timeout,
    #[serde(default)]
    pub exclude_credentials: Descriptors,
    #[serde(default)]
    pub authenticator_selection: Selection,
    attestation: Option<String>,
    #[serde(default)]
    pub attestation_formats: Vec<String>,
    #[serde(default)]
    pub extensions: Extensions,
}

/// What a server asks of a login.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct RequestOptions {
    pub challenge: Bytes,
    pub rp_id: Option<String>,
    pub timeout: Timeout,
    pub allow_credentials: Descriptors,
    user_verification: Option<String>,
    pub extensions: Extensions,
}

/// Options, and why Chromium would refuse them.
pub(crate) type Read<T> = (T, Vec<Error>);

/// The options in a server's JSON, out of whatever is around them.
pub(crate) fn extract(input: &[u8]) -> Result<Value> {
    find(input).map_err(Error::Type)
}

fn typed<T: DeserializeOwned>(options: Value) -> Result<T> {
    serde_path_to_error::deserialize(options).map_err(|error| {
        // The path can hold a name of the server's choosing.
        let path = error.path().to_string();
        let message = error.to_string().replacen(&path, &path.escape_debug().to_string(), 1);
        Error::Type(format!("the options: {message}"))
    })
}

impl CreationOptions {
    pub fn read(mut options: Value) -> Result<Read<Self>> {
        if options["user"].as_object().is_some_and(|user| user.is_empty()) && options["challenge"].is_object()
        {
            return Err(Error::Type(format!("user is empty, and challenge: {LOST}")));
        }
        let objections = objection::of_creation(&mut options);
        Ok((typed(options)?, objections))
    }

    pub fn check(&self) -> Result<()> {
        match self.user.id.len() {
            1..=MAX_USER_ID_LEN => Ok(()),
            len => Err(Error::Type(format!("user.id has {len} bytes, and must have 1 to {MAX_USER_ID_LEN}"))),
        }
    }

    /// The COSE algorithms on offer, the server's favourite first.
    pub fn algorithms(&self) -> Result<Vec<i64>> {
        let known = self.pub_key_cred_params.iter().filter(|entry| entry.kind == PUBLIC_KEY);
        match Vec::from_iter(known.map(|entry| entry.alg)) {
            _ if self.pub_key_cred_params.is_empty() => Ok(DEFAULT_ALGORITHMS.into()),
            none if none.is_empty() => {
                Err(Error::NotSupported(format!("no entry of pubKeyCredParams has the type {PUBLIC_KEY}")))
            }
            offered => Ok(offered),
        }
    }

    pub fn wants_attestation(&self) -> bool {
        matches!(self.attestation.as_deref(), Some("direct" | "indirect" | "enterprise"))
    }
}

impl RequestOptions {
    pub fn read(mut options: Value, model: &Model) -> Result<Read<Self>> {
        let objections = objection::of_request(&mut options, Some(model.transports));
        Ok((typed(options)?, objections))
    }

    pub fn verification(&self) -> Need {
        Need::named(self.user_verification.as_deref()).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Deserialize)]
pub(crate) struct RelyingParty {
    pub id: Option<String>,
    pub name: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct UserEntity {
    pub id: Bytes,
    pub name: String,
    pub display_name: String,
}

#[derive(Debug, Clone, Deserialize)]
struct Parameters {
    #[serde(rename = "type")]
    kind: String,
    alg: i64,
}

/// Milliseconds.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub(crate) struct Timeout(u64);

impl Timeout {
    pub fn limit(self) -> Option<Duration> {
        (self.0 > 0).then(|| Duration::from_millis(self.0))
    }
}

/// An allow list or an exclude list.
#[derive(Debug, Clone, Default, Deserialize)]
pub(crate) struct Descriptors(Vec<Descriptor>);

#[derive(Debug, Clone, Deserialize)]
struct Descriptor {
    #[serde(rename = "type")]
    kind: String,
    id: Bytes,
}

impl Descriptors {
    /// Entries of an unknown type count, so that they never turn a list into "any passkey".
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn ids(&self) -> impl Iterator<Item = &Bytes> {
        self.0.iter().filter(|entry| entry.kind == PUBLIC_KEY).map(|entry| &entry.id)
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Selection {
    authenticator_attachment: Option<String>,
    resident_key: Option<String>,
    require_resident_key: bool,
    user_verification: Option<String>,
}

impl Selection {
    pub fn attachment(&self) -> Option<&str> {
        self.authenticator_attachment.as_deref().filter(|name| ["platform", "cross-platform"].contains(name))
    }

    pub fn residence(&self) -> Need {
        let older = if self.require_resident_key { Need::Required } else { Need::Discouraged };
        Need::named(self.resident_key.as_deref()).unwrap_or(older)
    }

    pub fn verification(&self) -> Need {
        Need::named(self.user_verification.as_deref()).unwrap_or_default()
    }
}

/// How much a server wants residence, verification or a large blob.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    Discouraged,
    #[default]
    Preferred,
    Required,
}

impl Need {
    pub fn named(name: Option<&str>) -> Option<Self> {
        match name? {
            "discouraged" => Some(Self::Discouraged),
            "preferred" => Some(Self::Preferred),
            "required" => Some(Self::Required),
            _ => None,
        }
    }

    /// At least [`Preferred`](Self::Preferred), if something else `wants` it.
    pub fn or_if(self, wants: bool) -> Self {
        if wants { self.max(Self::Preferred) } else { self }
    }

    /// Whether the server gets it, from a key that `can` give it or not.
    pub fn settle(self, can: bool, refusal: &str) -> Result<bool> {
        if self == Self::Required && !can {
            return Err(Error::NotAllowed(refusal.into()));
        }
        Ok(can && self != Self::Discouraged)
    }
}

/// The extensions' inputs, for both ceremonies.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Extensions {
    pub cred_props: bool,
    pub credential_protection_policy: Option<String>,
    pub enforce_credential_protection_policy: bool,
    pub prf: Option<PrfInputs>,
    pub large_blob: Option<LargeBlobInputs>,
    pub appid: Option<String>,
    pub appid_exclude: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PrfInputs {
    pub eval: Option<crate::PrfValues>,
    pub eval_by_credential: Option<BTreeMap<String, crate::PrfValues>>,
}

#[derive(Debug, Clone, Deserialize)]
pub(crate) struct LargeBlobInputs {
    pub support: Option<String>,
    pub read: Option<bool>,
    pub write: Option<Bytes>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_add_a_line_to_the_message() {
        let options = br#"{"challenge": "AA", "extensions": {"prf": {"evalByCredential": {"a\nb": 1}}}}"#;
        let model = sk_soft_token::Profile::default().model();
        let message = RequestOptions::read(extract(options).unwrap(), model).unwrap_err().to_string();
        assert!(message.contains(r"evalByCredential.a\nb: invalid type"), "{message}");
    }
}
