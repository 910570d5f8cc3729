//! The three payloads of the SASL mechanism `FIDO2`.

use openssl::sha::sha256;

use crate::assertion::{Assertion, Challenge};
use crate::key::{APPLICATION, Point};

pub(crate) const MECHANISM: &[u8] = b"FIDO2";
/// The most that a client's SASL message may hold.
pub(crate) const MESSAGE_LIMIT: usize = 1024;

const VERSION: u8 = 1;
const NEEDS_PRESENCE: u8 = 0x01;
// Not the authenticator's UV flag, which is 04.
const NEEDS_VERIFICATION: u8 = 0x02;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("the client chose a SASL mechanism other than FIDO2")]
    Mechanism,
    #[error("the SASL initial response is not a 65-byte public key")]
    PublicKey,
    #[error("the SASL challenge has version {0}, not {VERSION}")]
    Version(u8),
    #[error("the SASL challenge has {0} bytes, not 34")]
    ChallengeSize(usize),
    #[error("the SASL response has {0} bytes, not 69")]
    ResponseSize(usize),
}

/// The body of SASLInitialResponse: the mechanism, and the key that will sign.
pub(crate) fn encode_initial(public_key: &Point) -> Vec<u8> {
    [MECHANISM, &[0, 0, 0, 0, 65], public_key].concat()
}

pub(crate) fn decode_initial(body: &[u8]) -> Result<Point, Malformed> {
    match body.strip_prefix(MECHANISM) {
        Some([0, 0, 0, 0, 65, point @ ..]) => point.try_into().map_err(|_| Malformed::PublicKey),
        Some([0, ..]) => Err(Malformed::PublicKey),
        _ => Err(Malformed::Mechanism),
    }
}

/// The payload of AuthenticationSASLContinue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Demand {
    pub challenge: Challenge,
    pub presence: bool,
    pub verification: bool,
}

impl Demand {
    pub fn encode(&self) -> Vec<u8> {
        self.encode_resized(self.challenge.len())
    }

    pub fn encode_resized(&self, size: usize) -> Vec<u8> {
        let mut challenge = self.challenge.to_vec();
        challenge.resize(size, 0);
        let option = |wanted, bit| if wanted { bit } else { 0 };
        let options = option(self.presence, NEEDS_PRESENCE) | option(self.verification, NEEDS_VERIFICATION);
        [&[VERSION][..], &challenge, &[options]].concat()
    }

    pub fn decode(payload: &[u8]) -> Result<Self, Malformed> {
        let wrong_size = || Malformed::ChallengeSize(payload.len());
        match payload {
            [VERSION, challenge @ .., options] => Ok(Self {
                challenge: challenge.try_into().map_err(|_| wrong_size())?,
                presence: options & NEEDS_PRESENCE != 0,
                verification: options & NEEDS_VERIFICATION != 0,
            }),
            [] | [VERSION] => Err(wrong_size()),
            [version, ..] => Err(Malformed::Version(*version)),
        }
    }

    /// What the provider is given to sign.
    pub fn data(&self) -> Vec<u8> {
        [self.challenge, sha256(APPLICATION.as_bytes())].concat()
    }
}

/// The body of SASLResponse.
pub(crate) fn encode_response(assertion: &Assertion) -> Vec<u8> {
    [&[assertion.flags][..], &assertion.counter.to_be_bytes(), &assertion.signature].concat()
}

pub(crate) fn decode_response(public_key: Point, body: &[u8]) -> Result<Assertion, Malformed> {
    let decode = || {
        let (&flags, rest) = body.split_first()?;
        let (&counter, signature) = rest.split_first_chunk()?;
        let signature = signature.try_into().ok()?;
        Some(Assertion { public_key, flags, counter: u32::from_be_bytes(counter), signature })
    };
    decode().ok_or(Malformed::ResponseSize(body.len()))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::vectors;

    #[test]
    fn verification_is_option_02() {
        let demand = Demand { challenge: [9; 32], presence: true, verification: true };
        assert_eq!(demand.encode().last(), Some(&0x03));
    }

    proptest! {
        #![proptest_config(vectors::seeded())]

        #[test]
        fn what_is_encoded_decodes(
            assertion in vectors::assertions(), challenge: Challenge, presence: bool, verification: bool,
        ) {
            let (key, demand) = (assertion.public_key, Demand { challenge, presence, verification });
            prop_assert_eq!(decode_initial(&encode_initial(&key)), Ok(key));
            prop_assert_eq!(Demand::decode(&demand.encode()), Ok(demand));
            prop_assert_eq!(decode_response(key, &encode_response(&assertion)), Ok(assertion));
        }

        #[test]
        fn only_the_exact_size_is_taken(mut bytes in vec(any::<u8>(), 0..80)) {
            prop_assert_eq!(decode_response([4; 65], &bytes).is_ok(), bytes.len() == 69);
            let initial = [b"FIDO2\0\0\0\0\x41", &bytes[..]].concat();
            prop_assert_eq!(decode_initial(&initial).is_ok(), bytes.len() == 65);
            bytes.insert(0, VERSION);
            prop_assert_eq!(Demand::decode(&bytes).is_ok(), bytes.len() == 34);
        }

        #[test]
        fn a_changed_header_is_refused(place: Index, change in 1..=255_u8) {
            let mut initial = encode_initial(&[4; 65]);
            initial[place.index(10)] ^= change;
            prop_assert!(decode_initial(&initial).is_err());
            let demand = [&[VERSION ^ change][..], &[0; 33]].concat();
            prop_assert_eq!(Demand::decode(&demand), Err(Malformed::Version(VERSION ^ change)));
        }
    }
}
