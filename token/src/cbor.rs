//! Writes CBOR, for the token and its fronts.

use ciborium::Value;

/// Serialises `value` with its map entries in the order they have.
pub fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).expect("a Vec takes any write");
    bytes
}
