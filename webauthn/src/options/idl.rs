//! Converts each member of the options to its declared type, as a browser does (Web IDL, section 3.2).

use serde_json::{Map, Value};

use crate::{Bytes, Error};

#[derive(Clone, Copy)]
pub(super) enum Type {
    /// Null is taken for the text "null".
    RequiredText,
    Text,
    Boolean,
    Long,
    UnsignedLong,
    Base64Url,
    Sequence(&'static Type),
    /// A sequence that Chromium does not read, so that it may be anything.
    Unread(&'static Type),
    Dictionary(&'static [(&'static str, Type)]),
    Record(&'static Type),
}

use Type::*;

const DESCRIPTORS: Type = Sequence(&Dictionary(&[
    ("type", RequiredText),
    ("id", Base64Url),
    ("transports", Sequence(&RequiredText)),
]));
const PRF_VALUES: Type = Dictionary(&[("first", Base64Url), ("second", Base64Url)]);
const EXTENSIONS: Type = Dictionary(&[
    ("appid", Text),
    ("appidExclude", Text),
    ("credProps", Boolean),
    ("credentialProtectionPolicy", Text),
    ("enforceCredentialProtectionPolicy", Boolean),
    ("largeBlob", Dictionary(&[("support", Text), ("read", Boolean), ("write", Base64Url)])),
    ("prf", Dictionary(&[("eval", PRF_VALUES), ("evalByCredential", Record(&PRF_VALUES))])),
]);
const SELECTION: Type = Dictionary(&[
    ("authenticatorAttachment", Text),
    ("residentKey", Text),
    ("requireResidentKey", Boolean),
    ("userVerification", Text),
]);

/// WebAuthn Level 3, section 5.1.8.
pub(super) const CREATION: Type = Dictionary(&[
    ("challenge", Base64Url),
    ("rp", Dictionary(&[("id", Text), ("name", RequiredText)])),
    ("user", Dictionary(&[("id", Base64Url), ("name", RequiredText), ("displayName", RequiredText)])),
    ("pubKeyCredParams", Sequence(&Dictionary(&[("type", RequiredText), ("alg", Long)]))),
    ("timeout", UnsignedLong),
    ("excludeCredentials", DESCRIPTORS),
    ("authenticatorSelection", SELECTION),
    ("hints", Sequence(&RequiredText)),
    ("attestation", Text),
    ("attestationFormats", Unread(&RequiredText)),
    ("extensions", EXTENSIONS),
]);

/// Section 5.1.9.
pub(super) const REQUEST: Type = Dictionary(&[
    ("challenge", Base64Url),
    ("rpId", Text),
    ("timeout", UnsignedLong),
    ("allowCredentials", DESCRIPTORS),
    ("userVerification", Text),
    ("hints", Sequence(&RequiredText)),
    ("extensions", EXTENSIONS),
]);

impl Type {
    /// Converts `value`, which lies at `path`. What a browser cannot convert stays as it is, and is added to
    /// `objections`. Many serialisers write null for a member that is not set, so such a member is dropped.
    pub fn convert(self, value: &mut Value, path: &str, objections: &mut Vec<Error>) {
        match (self, &mut *value) {
            (Sequence(_), Value::Null) | (Record(_), Value::Null) => {
                objections.push(Error::Type(format!("{path} is null: leave it out")));
            }
            (RequiredText, _) => *value = text(value).into(),
            (Long, _) => *value = (integer(value) as i32).into(),
            (_, Value::Null) => {}
            (Text, _) => *value = text(value).into(),
            (Boolean, _) => *value = is_truthy(value).into(),
            (UnsignedLong, _) => *value = (integer(value) as u32).into(),
            (Base64Url, Value::String(text)) if Bytes::is_plain(text) => {}
            (Base64Url, _) => objections.push(Error::Encoding(format!(
                "{path} is not base64url without padding, so the page must decode it itself"
            ))),
            (Sequence(item) | Unread(item), Value::Array(items)) => {
                for (at, value) in items.iter_mut().enumerate() {
                    item.convert(value, &format!("{path}[{at}]"), objections);
                }
            }
            (Sequence(_), _) => objections.push(Error::Type(format!("{path} is not a list"))),
            (Unread(_), _) => *value = Value::Null,
            // PHP writes an empty object so.
            (Dictionary(_) | Record(_), Value::Array(_)) => *value = Map::new().into(),
            (Dictionary(declared), Value::Object(members)) => {
                for (name, kind) in declared {
                    if let Some(member) = members.get_mut(*name) {
                        kind.convert(member, format!("{path}.{name}").trim_start_matches('.'), objections);
                    }
                }
                members.retain(|_, member| !member.is_null());
            }
            (Record(kind), Value::Object(members)) => {
                members.retain(|_, member| !member.is_null());
                for (name, member) in members {
                    kind.convert(member, &format!("{path}.{}", name.escape_debug()), objections);
                }
            }
            (Dictionary(_) | Record(_), _) => {
                objections.push(Error::Type(format!("{path} is not an object")))
            }
        }
    }
}

/// ECMAScript's ToString.
fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        Value::Array(items) => {
            let item = |item: &Value| if item.is_null() { String::new() } else { text(item) };
            Vec::from_iter(items.iter().map(item)).join(",")
        }
        Value::Object(_) => "[object Object]".into(),
        other => other.to_string(),
    }
}

/// ToBoolean.
fn is_truthy(value: &Value) -> bool {
    !(*value == false || *value == "" || value.as_f64() == Some(0.0))
}

/// ToNumber, without its fraction. What is no number is 0.
fn integer(value: &Value) -> i64 {
    let number = if *value == true { 1.0 } else { text(value).trim().parse().unwrap_or(0.0_f64) };
    if number.is_finite() { number as i64 } else { 0 }
}
