//! CBOR as CTAP restricts it (CTAP 2.1, section 8): checked on the way in, canonical on the way out.

use ciborium::Value;
pub use sk_soft_token::cbor::encode;

use crate::status::{Result, Status};

/// The deepest nesting of maps and arrays that a CTAP message may have.
const MAX_DEPTH: usize = 4;

/// Parses a whole request. The order of map keys is forgiven; other departures from the canonical
/// form are not, so [`encode`] gives back the received bytes of any part, as MACs over parameters need.
pub fn decode(bytes: &[u8]) -> Result<Value> {
    let value =
        ciborium::de::from_reader_with_recursion_limit(bytes, MAX_DEPTH).map_err(|_| Status::InvalidCbor)?;
    if is_plain(&value) && encode(&value) == bytes { Ok(value) } else { Err(Status::InvalidCbor.into()) }
}

/// Whether `value` is free of tags and repeated keys.
fn is_plain(value: &Value) -> bool {
    match value {
        Value::Tag(..) => false,
        Value::Array(items) => items.iter().all(is_plain),
        Value::Map(entries) => entries.iter().enumerate().all(|(index, (key, value))| {
            is_plain(key) && is_plain(value) && entries[..index].iter().all(|(earlier, _)| earlier != key)
        }),
        _ => true,
    }
}

/// A map under construction, which comes out in canonical order however it was filled.
#[derive(Debug, Default)]
pub struct Map(Vec<(Value, Value)>);

impl Map {
    /// An empty map.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an entry.
    pub fn with(mut self, key: impl Into<Value>, value: impl Into<Value>) -> Self {
        self.0.push((key.into(), value.into()));
        self
    }

    /// Adds an entry if there is a value for it.
    pub fn with_some(self, key: impl Into<Value>, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.with(key, value),
            None => self,
        }
    }

    /// The encoded map, or no bytes at all if it is empty, which is how CTAP sends "no data".
    pub fn into_bytes(self) -> Vec<u8> {
        if self.0.is_empty() { Vec::new() } else { encode(&self.into()) }
    }
}

impl From<Map> for Value {
    fn from(mut map: Map) -> Self {
        // An encoding starts with its major type and then its length, so plain byte order is CTAP's order.
        map.0.sort_by_cached_key(|(key, _)| encode(key));
        Value::Map(map.0)
    }
}

/// An array of `items`.
pub fn array(items: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    Value::Array(items.into_iter().map(Into::into).collect())
}

/// A received map, read by key. Keys that nobody asks for are ignored.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fields<'a>(&'a [(Value, Value)]);

impl<'a> Fields<'a> {
    /// The value under `key`, if there is one. A value of another type is an error.
    pub fn optional<T: FromCbor<'a>>(self, key: impl Into<Value>) -> Result<Option<T>> {
        let key = key.into();
        let entry = self.0.iter().find(|(candidate, _)| *candidate == key);
        entry.map(|(_, value)| T::from_cbor(value)).transpose()
    }

    /// The value under `key`, which must be there.
    pub fn required<T: FromCbor<'a>>(self, key: impl Into<Value>) -> Result<T> {
        self.optional(key)?.ok_or(Status::MissingParameter.into())
    }

    /// The map under `key`, taken as empty if there is none.
    pub fn nested(self, key: impl Into<Value>) -> Result<Self> {
        Ok(self.optional(key)?.unwrap_or_default())
    }

    /// Whether there is an entry under `key`.
    pub fn has(self, key: impl Into<Value>) -> bool {
        matches!(self.optional::<&Value>(key), Ok(Some(_)))
    }

    /// The value under `key` as it was received, or no bytes if there is none.
    pub fn raw(self, key: impl Into<Value>) -> Vec<u8> {
        self.optional(key).ok().flatten().map(encode).unwrap_or_default()
    }
}

/// A type that a request parameter can have.
pub trait FromCbor<'a>: Sized {
    /// Reads `value`, or says why it is not one of these.
    fn from_cbor(value: &'a Value) -> Result<Self>;
}

fn typed<T>(value: Option<T>) -> Result<T> {
    value.ok_or(Status::CborUnexpectedType.into())
}

impl<'a> FromCbor<'a> for &'a Value {
    fn from_cbor(value: &'a Value) -> Result<Self> {
        Ok(value)
    }
}

impl FromCbor<'_> for bool {
    fn from_cbor(value: &Value) -> Result<Self> {
        typed(value.as_bool())
    }
}

impl FromCbor<'_> for u64 {
    fn from_cbor(value: &Value) -> Result<Self> {
        typed(value.as_integer().and_then(|integer| integer.try_into().ok()))
    }
}

impl FromCbor<'_> for usize {
    fn from_cbor(value: &Value) -> Result<Self> {
        Ok(u64::from_cbor(value)?.try_into().unwrap_or(usize::MAX))
    }
}

impl FromCbor<'_> for i128 {
    fn from_cbor(value: &Value) -> Result<Self> {
        typed(value.as_integer().map(Into::into))
    }
}

impl<'a> FromCbor<'a> for &'a str {
    fn from_cbor(value: &'a Value) -> Result<Self> {
        typed(value.as_text())
    }
}

impl<'a> FromCbor<'a> for &'a [u8] {
    fn from_cbor(value: &'a Value) -> Result<Self> {
        typed(value.as_bytes().map(Vec::as_slice))
    }
}

impl<const N: usize> FromCbor<'_> for [u8; N] {
    fn from_cbor(value: &Value) -> Result<Self> {
        <&[u8]>::from_cbor(value)?.try_into().map_err(|_| Status::InvalidLength.into())
    }
}

impl<'a> FromCbor<'a> for Fields<'a> {
    fn from_cbor(value: &'a Value) -> Result<Self> {
        typed(value.as_map().map(|entries| Fields(entries)))
    }
}

impl<'a, T: FromCbor<'a>> FromCbor<'a> for Vec<T> {
    fn from_cbor(value: &'a Value) -> Result<Self> {
        typed(value.as_array())?.iter().map(T::from_cbor).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status_of(bytes: &[u8]) -> Option<u8> {
        decode(bytes).err().map(|error| error.status())
    }

    #[test]
    fn keys_sort_by_type_then_length_then_bytes() {
        let map = Map::new().with("type", 0).with("zz", 0).with(-1, 0).with(24, 0).with("id", 0).with(3, 0);
        let keys: Vec<Value> = Value::from(map).into_map().unwrap().into_iter().map(|(key, _)| key).collect();
        assert_eq!(keys, [3.into(), 24.into(), (-1).into(), "id".into(), "zz".into(), "type".into()]);
    }

    #[test]
    fn four_levels_are_read_and_five_are_not() {
        assert_eq!(status_of(b"\x81\x81\x81\x81\x00"), None);
        assert_eq!(status_of(b"\x81\x81\x81\x81\x81\x00"), Some(0x12));
    }

    #[test]
    fn unsorted_keys_are_read_and_keep_their_bytes() {
        let value = decode(b"\xa1\x02\xa2\x03\x00\x01\x00").unwrap();
        assert_eq!(Fields::from_cbor(&value).unwrap().raw(2), b"\xa2\x03\x00\x01\x00");
    }

    #[test]
    fn other_departures_from_the_canonical_form_are_invalid() {
        let cases: [(&str, &[u8]); 7] = [
            ("cut short", b"\xa1\x01"),
            ("trailing byte", b"\xa0\x00"),
            ("repeated key", b"\xa2\x01\x00\x01\x00"),
            ("tag", b"\xa1\x01\xc1\x00"),
            ("indefinite length", b"\xbf\x01\x00\xff"),
            ("long integer form", b"\xa1\x18\x01\x00"),
            ("length beyond memory", b"\x5b\x7f\xff\xff\xff\xff\xff\xff\xff"),
        ];
        for (name, bytes) in cases {
            assert_eq!(status_of(bytes), Some(0x12), "{name}");
        }
    }
}
