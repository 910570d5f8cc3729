//! CTAP2 commands: the form of their replies, and the rules that turn on the clock.

use hmac::Mac;
use sk_soft_token::rp_hash;

use super::requests::{self, encode, furnished};
use super::{Bench, is_canonical};
use crate::cbor::{Fields, FromCbor, Map};
use crate::hid::packet::command::CBOR;
use crate::pin;

#[test]
fn every_kind_of_reply_is_canonical() {
    let (mut bench, tour) = furnished();
    for (command, parameters) in tour {
        // The bench checks the encoding of whatever comes back.
        let reply = bench.cbor(&encode(command, parameters.clone()));
        assert!(reply.is_ok(), "command {command:#x} with {parameters:?} gave {reply:?}");
    }
}

#[test]
fn the_cbor_inside_authenticator_data_is_canonical() {
    const P256_COSE_KEY_SIZE: usize = 77;
    let reply = Bench::new().cbor(&encode(0x01, requests::make_credential(1))).unwrap();
    let auth_data: &[u8] = Fields::from_cbor(&reply).unwrap().required(2).unwrap();
    let (key, extensions) = auth_data[55 + usize::from(auth_data[54])..].split_at(P256_COSE_KEY_SIZE);
    assert!(is_canonical(key) && is_canonical(extensions));
}

#[test]
fn bad_requests_get_their_statuses() {
    let mut bench = Bench::new();
    let deep = [vec![0x01], vec![0x81; 1700], vec![0x00]].concat();
    assert_eq!(bench.cbor(&deep), Err(0x12));
    assert_eq!(bench.cbor(&[0x01, 0x80]), Err(0x11));
    assert_eq!(bench.cbor(&[0x01]), Err(0x14));
    assert_eq!(bench.cbor(&encode(0x02, Map::new().with(1, 5).with(2, requests::HASH))), Err(0x11));
    assert_eq!(bench.cbor(&encode(0x02, Map::new().with(1, "a").with(2, &[0_u8; 31][..]))), Err(0x03));
    for unknown in [0x00, 0x09, 0x40, 0xFF] {
        assert_eq!(bench.cbor(&[unknown]), Err(0x01));
    }
    assert!(bench.cbor(&encode(0x01, requests::make_credential(1).with(99, "unknown key"))).is_ok());
}

#[test]
fn reset_is_allowed_for_ten_seconds_after_power_up() {
    let mut bench = Bench::new();
    bench.pass(10_000);
    assert!(bench.cbor(&[0x07]).is_ok());
    bench.pass(1);
    assert_eq!(bench.cbor(&[0x07]), Err(0x30));
}

#[test]
fn a_token_lapses_if_unused_for_30_seconds_and_after_10_minutes_anyway() {
    let mut bench = Bench::new();
    let metadata = |bench: &mut Bench, key| bench.cbor(&encode(0x0A, requests::manage(key, 1, None))).err();
    let unused = bench.grant_token();
    bench.pass(30_001);
    assert_eq!(metadata(&mut bench, &unused), Some(0x33));

    let used = bench.grant_token();
    for (pause, status) in [(30_000, None), (570_000, None), (1, Some(0x33))] {
        bench.pass(pause);
        assert_eq!(metadata(&mut bench, &used), status);
    }
}

#[test]
fn the_next_assertion_must_follow_at_once_on_the_same_channel() {
    let (mut bench, _) = furnished();
    let other = bench.allocate();
    let mut next_after = |between: &dyn Fn(&mut Bench)| {
        bench.cbor(&encode(0x02, requests::get_assertion())).unwrap();
        between(&mut bench);
        bench.cbor(&[0x08]).err()
    };
    assert_eq!(next_after(&|bench| drop(bench.pass(30_000))), None);
    assert_eq!(next_after(&|bench| drop(bench.pass(30_001))), Some(0x30));
    assert_eq!(next_after(&|bench| drop(bench.cbor(&[0x04]))), Some(0x30));
    assert_eq!(next_after(&|bench| drop(bench.cbor(&[0x08]).unwrap())), Some(0x30));
    let intrude =
        |bench: &mut Bench| assert_eq!(bench.send(other, CBOR, &[0x08]), [(other, CBOR, vec![0x30])]);
    assert_eq!(next_after(&intrude), Some(0x30));
}

#[test]
fn a_listing_ends_with_its_token_and_after_a_pause() {
    let (mut bench, _) = furnished();
    let mut next_after = |token_age, pause| {
        let key = bench.grant_token();
        let rp = || Some(Map::new().with(1, rp_hash(requests::RP_ID).as_slice()));
        for wait in [token_age, pause] {
            bench.cbor(&encode(0x0A, requests::manage(&key, 4, rp()))).unwrap();
            bench.pass(wait);
        }
        bench.cbor(&encode(0x0A, Map::new().with(1, 5))).err()
    };
    assert_eq!(next_after(0, 30_000), None);
    assert_eq!(next_after(0, 30_001), Some(0x30));
    assert_eq!(next_after(599_000, 1000), None);
    assert_eq!(next_after(599_000, 1001), Some(0x30));
}

#[test]
fn the_next_assertion_ends_with_the_token_that_verified_the_first() {
    let (mut bench, _) = furnished();
    let mut next_after = |pause| {
        let tag = pin::hmac(&bench.grant_token(), requests::HASH).finalize().into_bytes().to_vec();
        let silent = requests::get_assertion().with(5, Map::new().with("up", false)).with(6, tag).with(7, 2);
        let request = encode(0x02, silent);
        for wait in [599_000, pause] {
            bench.cbor(&request).unwrap();
            bench.pass(wait);
        }
        bench.cbor(&[0x08]).err()
    };
    assert_eq!(next_after(1000), None);
    assert_eq!(next_after(1001), Some(0x30));
}
