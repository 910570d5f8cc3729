//! largeBlob (WebAuthn Level 3, section 10.1.5), in the array of CTAP 2.1, section 6.10, which
//! browsers read and write through the device.

use aes_gcm::aead::{Aead as _, Payload};
use aes_gcm::{Aes256Gcm, KeyInit as _};
use ciborium::Value;
use miniz_oxide::{deflate, inflate};
use sha2::{Digest as _, Sha256};
use sk_soft_token::{Token, large_blob};

use super::forbid;
use crate::options::{Descriptors, LargeBlobInputs, Need};
use crate::{Bytes, LargeBlobResults, MAX_OPTIONS_LEN, Result};

const CIPHERTEXT: u8 = 1;
const NONCE: u8 = 2;
const ORIGINAL_SIZE: u8 = 3;

/// How much a registration wants its credential to hold a blob.
pub fn need(inputs: Option<&LargeBlobInputs>) -> Result<Need> {
    let Some(inputs) = inputs else { return Ok(Need::Discouraged) };
    forbid(inputs.read.is_some() || inputs.write.is_some(), "largeBlob.read and write are for logins only")?;
    Ok(Need::named(inputs.support.as_deref()).unwrap_or_default().or_if(true))
}

/// Checks the inputs of a login.
pub fn check(inputs: Option<&LargeBlobInputs>, allowed: &Descriptors) -> Result<()> {
    let Some(inputs) = inputs else { return Ok(()) };
    forbid(inputs.support.is_some(), "largeBlob.support is for registrations only")?;
    forbid(inputs.read == Some(true) && inputs.write.is_some(), "largeBlob cannot both read and write")?;
    forbid(
        inputs.write.is_some() && allowed.len() != 1,
        "largeBlob.write needs exactly one allowed credential",
    )
}

/// Reads or writes the blob of the credential that has signed. `key` is its largeBlobKey.
pub fn access(token: &Token, key: Option<[u8; 32]>, inputs: &LargeBlobInputs) -> Result<LargeBlobResults> {
    let mut results = LargeBlobResults::default();
    match (key, &inputs.write) {
        (Some(key), Some(blob)) => results.written = Some(write(token, &key, blob)?),
        (None, Some(_)) => results.written = Some(false),
        (Some(key), None) if inputs.read == Some(true) => {
            results.blob = entries(token.large_blob()?).iter().find_map(|entry| open(entry, &key));
        }
        (_, None) => {}
    }
    Ok(results)
}

/// False if there is no room.
fn write(token: &Token, key: &[u8; 32], blob: &[u8]) -> Result<bool> {
    let entry = seal(blob, key);
    Ok(token.update_large_blob(|stored| {
        let mut entries = entries(stored);
        entries.retain(|entry| open(entry, key).is_none());
        entries.push(entry);
        let array = large_blob::seal(&sk_soft_token::cbor::encode(&Value::Array(entries)));
        (array.len() <= large_blob::CAPACITY).then_some(array)
    })?)
}

/// As in a browser, what is no sound array counts as an empty one.
fn entries(stored: Option<Vec<u8>>) -> Vec<Value> {
    stored.and_then(|array| ciborium::from_reader(large_blob::open(&array)?).ok()).unwrap_or_default()
}

fn seal(blob: &[u8], key: &[u8; 32]) -> Value {
    // Derived, so that a seeded token repeats itself. It comes again only with the same key and blob.
    let digest = Sha256::new().chain_update(key).chain_update(blob).finalize();
    let nonce: &[u8; 12] = digest.first_chunk().expect("32 bytes hold 12");
    let size = blob.len() as u64;
    let payload = Payload { msg: &deflate::compress_to_vec(blob, 9), aad: &associated_data(size) };
    let sealed = Aes256Gcm::new(key.into()).encrypt(nonce.into(), payload).expect("the blob is short");
    let fields = [(CIPHERTEXT, sealed.into()), (NONCE, nonce[..].into()), (ORIGINAL_SIZE, size.into())];
    Value::Map(fields.map(|(label, value)| (label.into(), value)).into())
}

fn open(entry: &Value, key: &[u8; 32]) -> Option<Bytes> {
    let field = |label: u8| Some(&entry.as_map()?.iter().find(|(it, _)| *it == label.into())?.1);
    let size = u64::try_from(field(ORIGINAL_SIZE)?.as_integer()?).ok()?;
    let nonce: &[u8; 12] = field(NONCE)?.as_bytes()?[..].try_into().ok()?;
    let payload = Payload { msg: field(CIPHERTEXT)?.as_bytes()?, aad: &associated_data(size) };
    let packed = Aes256Gcm::new(key.into()).decrypt(nonce.into(), payload).ok()?;
    let blob = inflate::decompress_to_vec_with_limit(&packed, MAX_OPTIONS_LEN).ok()?;
    (blob.len() as u64 == size).then_some(Bytes(blob))
}

fn associated_data(size: u64) -> Vec<u8> {
    [&b"blob"[..], &size.to_le_bytes()].concat()
}
