//! The X.509 extension in which fido2tls carries an assertion.

use der::asn1::OctetString;
use der::{Decode, Encode, Sequence};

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
    counter: u32,
    signature: OctetString,
    challenge: OctetString,
}

impl Extension {
    pub fn encode(&self) -> der::Result<Vec<u8>> {
        let Assertion { public_key, flags, counter, signature } = self.assertion;
        Fields {
            public_key: OctetString::new(public_key)?,
            flags: OctetString::new([flags])?,
            counter,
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
            counter: fields.counter,
            signature: sized("signature", &fields.signature)?,
        };
        Ok(Self { assertion, challenge: sized("challenge", &fields.challenge)? })
    }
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
        fn a_value_has_one_encoding(extension in extensions(), place: Index, byte: u8) {
            let mut der = extension.encode().unwrap();
            *place.get_mut(&mut der) = byte;
            if let Ok(decoded) = Extension::decode(&der) {
                prop_assert_eq!(decoded.encode().unwrap(), der);
            }
        }
    }
}
