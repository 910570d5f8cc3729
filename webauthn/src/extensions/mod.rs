//! The extensions that need more than a line: credProtect, prf and largeBlob.

pub mod cred_protect;
pub mod large_blob;
pub mod prf;

use ciborium::Value;
use sk_soft_token::{Extension, cbor};

use crate::{Error, Result};

/// The extensions of authenticator data. The entries must be in canonical order. None give no bytes.
pub fn encode(entries: impl IntoIterator<Item = (Extension, Option<Value>)>) -> Vec<u8> {
    let given = entries.into_iter().filter_map(|(extension, value)| Some((extension.name().into(), value?)));
    let map: Vec<_> = given.collect();
    if map.is_empty() { Vec::new() } else { cbor::encode(&Value::Map(map)) }
}

/// Refuses a mix of inputs that has no meaning.
pub fn forbid(given: bool, what: &str) -> Result<()> {
    if given { Err(Error::NotSupported(what.into())) } else { Ok(()) }
}
