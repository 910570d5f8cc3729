//! Holds both ends to bytes captured from the reference patch, and lends other tests its helpers.

use openssl::sha::sha256;
use openssl::x509::X509;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::Value;

use crate::assertion::{Assertion, Flaw};
use crate::extension::Extension;
use crate::server::Method;
use crate::server::evidence::Evidence;
use crate::server::hba::Access;
use crate::server::refusal::Refusal;
use crate::wire::{AuthRequest, Message, Opening};
use crate::{sasl, tls};

pub fn all() -> Value {
    serde_json::from_str(include_str!("../tests/vectors.json")).unwrap()
}

pub fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

pub fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(58324), failure_persistence: None, ..Default::default() }
}

/// Any bytes in any field, with counters of every encoded size.
pub fn assertions() -> impl Strategy<Value = Assertion> {
    (any::<([u8; 65], u8, u32, [u8; 64])>(), 0..32).prop_map(
        |((public_key, flags, counter, signature), shift)| Assertion {
            public_key,
            flags,
            counter: counter >> shift,
            signature,
        },
    )
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

fn cases(method: &str, count: usize) -> Vec<Value> {
    let cases = all()[method].as_array().unwrap().clone();
    assert_eq!(cases.len(), count);
    cases
}

fn certificate(case: &Value) -> X509 {
    X509::from_der(&bytes(&case["client_certificate"])).unwrap()
}

fn recorded_verdict(case: &Value) -> Result<(), Flaw> {
    if case["accepted"] == true { Ok(()) } else { Err(Flaw::NoPresence) }
}

#[test]
fn each_fido2tls_vector_gets_its_recorded_verdict() {
    for case in cases("fido2tls", 3) {
        let challenge = sha256(&bytes(&case["server_certificate_verify"]));
        assert_eq!(challenge[..], bytes(&case["challenge"]));
        let Evidence { assertion, data } = Evidence::in_certificate(&certificate(&case), &challenge).unwrap();
        assert_eq!(assertion.public_key[..], bytes(&all()["public_key"]));
        assert_eq!(assertion.is_signed_over(&data), case["signature_valid"]);
        assert_eq!(assertion.check(&data, false), recorded_verdict(&case), "{}", case["name"]);
    }
}

#[test]
fn a_recorded_certificate_fails_under_another_challenge() {
    let refusal = Evidence::in_certificate(&certificate(&cases("fido2tls", 3)[0]), &[0; 32]);
    assert!(matches!(refusal, Err(Refusal::Flaw(Flaw::Challenge))));
}

#[test]
fn the_encoder_reproduces_the_recorded_extensions() {
    for case in cases("fido2tls", 3) {
        let recorded = bytes(&case["extension"]);
        let assertion = Assertion {
            public_key: bytes(&all()["public_key"]).try_into().unwrap(),
            flags: case["flags"].as_u64().unwrap().try_into().unwrap(),
            counter: case["counter"].as_u64().unwrap().try_into().unwrap(),
            signature: recorded[recorded.len() - 98..][..64].try_into().unwrap(),
        };
        let extension = Extension { assertion, challenge: bytes(&case["challenge"]).try_into().unwrap() };
        let ours = tls::Identity::carrying(Some(&extension.encode().unwrap())).unwrap();
        assert_eq!(tls::extension_value(ours.certificate()), Some(recorded));
    }
}

#[test]
fn each_sasl_vector_gets_its_recorded_verdict_and_bytes() {
    for case in cases("sasl", 2) {
        let recorded = |index: usize| bytes(&case["messages"][index]["bytes"]);
        let message = |index| block_on(Message::read(&mut &recorded(index)[..], 1024)).unwrap();
        let Ok(Opening::Startup(startup)) = block_on(Opening::read(&mut &recorded(0)[..])) else {
            panic!("no start-up packet")
        };
        assert_eq!(Message::from(AuthRequest::Sasl(vec![sasl::MECHANISM])), message(1));

        let key = sasl::decode_initial(&message(2).body).unwrap();
        assert_eq!(Message::sasl_response(sasl::encode_initial(&key)).encode(), recorded(2));
        let demand = sasl::Demand::decode(&message(3).body[4..]).unwrap();
        assert_eq!(Message::from(AuthRequest::SaslContinue(&demand.encode())).encode(), recorded(3));
        let assertion = sasl::decode_response(key, &message(4).body).unwrap();
        assert_eq!(Message::sasl_response(sasl::encode_response(&assertion)).encode(), recorded(4));

        let verdict = assertion.check(&demand.data(), demand.verification);
        assert_eq!(verdict, recorded_verdict(&case), "{}", case["name"]);
        if let Err(flaw) = verdict {
            // The reference goes on with the place in its source.
            let ours = Refusal::from(flaw).answer(Access::Key(Method::Fido2), startup.role().ok()).body;
            assert!(message(5).body.starts_with(&ours[..ours.len() - 1]));
        }
    }
}
