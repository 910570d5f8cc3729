//! Bytes in JSON: read in every form that servers emit, and always written as base64url.

use std::ops::Deref;

use base64::engine::general_purpose::{GeneralPurpose, NO_PAD, URL_SAFE_NO_PAD};
use base64::{Engine as _, alphabet};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;

/// Browsers drop the bits that are left over, too.
const LENIENT: GeneralPurpose =
    GeneralPurpose::new(&alphabet::URL_SAFE, NO_PAD.with_decode_allow_trailing_bits(true));

pub(crate) const LOST: &str = "its bytes are lost: JSON.stringify writes an ArrayBuffer as {}, so the server \
                               must encode it as base64url first";

/// A byte string of the options or the response.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Bytes(pub Vec<u8>);

impl Bytes {
    /// Base64url with no padding.
    pub fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(&self.0)
    }

    /// Takes both alphabets, padding, line breaks, and the MIME word that PHP's lbuchs/WebAuthn writes.
    pub(crate) fn decode(text: &str) -> Option<Self> {
        let text = text.strip_prefix("=?BINARY?B?").and_then(|word| word.strip_suffix("?=")).unwrap_or(text);
        // A space inside is more likely a mangled plus than a line break, so it is an error.
        let text = text.trim().replace(['\r', '\n'], "").replace('+', "-").replace('/', "_");
        LENIENT.decode(text.trim_end_matches('=')).ok().map(Self)
    }

    /// Whether `text` is base64url with no padding, which is all that a browser's own parser takes.
    pub(crate) fn is_plain(text: &str) -> bool {
        LENIENT.decode(text).is_ok()
    }

    fn from_json(value: &Value) -> Result<Self, &'static str> {
        // Java's bytes are signed.
        let byte = |item: Option<&Value>| Some(item?.as_i64().filter(|it| (-128..256).contains(it))? as u8);
        let bytes: Option<_> = match value {
            Value::String(text) => return Self::decode(text).ok_or("it is not base64 or base64url"),
            Value::Array(items) => items.iter().map(|item| byte(Some(item))).collect(),
            Value::Object(members) if members.is_empty() => return Err(LOST),
            // Node's Buffer.
            Value::Object(_) if value["type"] == "Buffer" => return Self::from_json(&value["data"]),
            // A Uint8Array.
            Value::Object(members) => {
                (0..members.len()).map(|at| byte(members.get(&at.to_string()))).collect()
            }
            _ => None,
        };
        bytes.map(Self).ok_or("it is neither base64url text nor a list of bytes")
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.encode())
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_json(&Value::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::STANDARD;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(64)
        })]

        #[test]
        fn every_form_gives_the_same_bytes(bytes in prop::collection::vec(any::<u8>(), 1..100)) {
            let standard = STANDARD.encode(&bytes);
            let (head, tail) = standard.split_at(standard.len() / 2);
            let indexed = bytes.iter().enumerate().map(|(at, &byte)| (at.to_string(), json!(byte)));
            for form in [
                json!(Bytes(bytes.clone())),
                json!(standard),
                json!(format!("{head}\n{tail}")),
                json!(format!("=?BINARY?B?{standard}?=")),
                json!(bytes),
                json!(Vec::from_iter(bytes.iter().map(|&byte| byte as i8))),
                json!({"type": "Buffer", "data": bytes}),
                Value::Object(indexed.collect()),
            ] {
                prop_assert_eq!(&Bytes::from_json(&form).unwrap().0, &bytes);
            }
        }
    }

    #[test]
    fn what_is_not_bytes_is_not_guessed_at() {
        for form in [json!("a b="), json!("a"), json!("YQ==YQ=="), json!([256]), json!({"1": 2}), json!(7)] {
            assert!(Bytes::from_json(&form).is_err(), "{form}");
        }
        assert_eq!(Bytes::from_json(&json!({})), Err(LOST));
    }
}
