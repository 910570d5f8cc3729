//! The X.509 extension in which fido2tls carries an assertion.

use der::asn1::{Any, OctetString};
use der::{Decode, Encode, Sequence, Tag, Tagged};

use crate::assertion::{Assertion, Challenge};

pub(crate) const OID: &str = "1.3.6.1.4.1.58324.1.1";

/// The extension's value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Extension {
    pub assertion: Assertion,
    pub challenge: Challenge,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("{0}")]
    Der(#[from] der::Error),
    #[error("the {field} field has {found} bytes, not {wanted}")]
    Size { field: &'static str, found: usize, wanted: usize },
}

#[derive(Sequence)]
struct Fields {
    public_key: OctetString,
    flags: OctetString,
    /// An INTEGER, but not always in DER: see [`counter`].
    counter: Any,
    signature: OctetString,
    challenge: OctetString,
}

impl Extension {
    pub fn encode(&self) -> der::Result<Vec<u8>> {
        let Assertion { public_key, flags, counter, signature } = self.assertion;
        Fields {
            public_key: OctetString::new(public_key)?,
            flags: OctetString::new([flags])?,
            counter: Any::encode_from(&counter)?,
            signature: OctetString::new(signature)?,
            challenge: OctetString::new(self.challenge)?,
        }
        .to_der()
    }

    pub fn decode(der: &[u8]) -> Result<Self, Malformed> {
        let fields = Fields::from_der(der)?;
        let [flags] = sized("flags", &fields.flags)?;
        let assertion = Assertion {
            public_key: sized("public key", &fields.public_key)?,
            flags,
            counter: counter(&fields.counter)?,
            signature: sized("signature", &fields.signature)?,
        };
        Ok(Self { assertion, challenge: sized("challenge", &fields.challenge)? })
    }
}

/// The specification's example writes 42 as `00 2A`, and the patched server takes that, in up to 5
/// bytes. DER forbids the needless zero.
fn counter(field: &Any) -> der::Result<u32> {
    let mut digits = field.value();
    while let ([0, 0..0x80, ..], ..=5) = (digits, digits.len()) {
        digits = &digits[1..];
    }
    Any::new(field.tag().assert_eq(Tag::Integer)?, digits)?.decode_as()
}

fn sized<const N: usize>(field: &'static str, value: &OctetString) -> Result<[u8; N], Malformed> {
    let bytes = value.as_bytes();
    bytes.try_into().map_err(|_| Malformed::Size { field, found: bytes.len(), wanted: N })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::vectors;

    fn extensions() -> impl Strategy<Value = Extension> {
        (vectors::assertions(), any::<Challenge>())
            .prop_map(|(assertion, challenge)| Extension { assertion, challenge })
    }

    #[test]
    fn a_counter_may_have_needless_zeros_and_no_other_flaw() {
        let read = |der: &str| counter(&Any::from_der(&hex::decode(der).unwrap()).unwrap()).ok();
        for (der, value) in [("02012a", 42), ("0202002a", 42), ("02050000000080", 128), ("02020000", 0)] {
            assert_eq!(read(der), Some(value), "{der}");
        }
        assert_eq!(read("020500ffffffff"), Some(u32::MAX));
        for der in ["0200", "020180", "02050100000000", "020600000000002a", "04012a"] {
            assert_eq!(read(der), None, "{der}");
        }
    }

    proptest! {
        #![proptest_config(vectors::seeded())]

        #[test]
        fn what_is_encoded_decodes(extension in extensions()) {
            prop_assert_eq!(Extension::decode(&extension.encode().unwrap()), Ok(extension));
        }

        #[test]
        fn a_cut_or_lengthened_value_is_refused(extension in extensions(), cut: Index, extra: u8) {
            let der = extension.encode().unwrap();
            prop_assert!(Extension::decode(&der[..cut.index(der.len())]).is_err());
            prop_assert!(Extension::decode(&[&der[..], &[extra]].concat()).is_err());
        }

        #[test]
        fn no_changed_byte_goes_unnoticed(extension in extensions(), place: Index, change in 1..=255_u8) {
            let mut der = extension.encode().unwrap();
            *place.get_mut(&mut der) ^= change;
            prop_assert_ne!(Extension::decode(&der), Ok(extension));
        }
    }
}
