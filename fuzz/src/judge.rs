//! What several targets ask of the product's answers.

use std::fmt::Display;

use openssl::hash::MessageDigest;
use openssl::pkey::{Id, PKey};
use openssl::sign::Verifier;
use sk_soft_token::{Assertion, Challenge, Credential, Error, Front, Operation, Result, Token, Touch, flags};

/// The seed of the tokens, here and in `record.py`, so that recorded key handles open.
pub const SEED: &str = "fuzz";
const CLIENT_HASH: [u8; 32] = [7; 32];

/// OpenSSL must find that `signature` is over `parts`, under a SubjectPublicKeyInfo.
#[track_caller]
pub fn assert_signed(public_key: &[u8], parts: &[&[u8]], signature: &[u8]) {
    let key = PKey::public_key_from_der(public_key).expect("OpenSSL reads the public key");
    let verifier = match (key.id(), key.bits()) {
        (Id::ED25519, _) => Verifier::new_without_digest(&key),
        (Id::EC, 384) => Verifier::new(MessageDigest::sha384(), &key),
        _ => Verifier::new(MessageDigest::sha256(), &key),
    };
    let holds = verifier.and_then(|mut verifier| verifier.verify_oneshot(signature, &parts.concat()));
    assert!(holds.unwrap_or(false), "the signature does not verify");
}

/// Signs as a front does, but gives up where it would wait for a touch.
pub fn sign(token: &Token, key: &Credential) -> Result<Assertion> {
    let mut request = token.request(Front::Owner, Operation::Sign);
    let challenge = Challenge { client_hash: CLIENT_HASH, flags: flags::UP, extensions: &[] };
    let signed = request.admit(true).and_then(|()| match request.poll_touch()? {
        Touch::Granted => request.sign(key, &challenge),
        Touch::Waiting { .. } => Err(Error::TouchTimeout),
    });
    request.finish(signed)
}

/// `assertion` must be what [`sign`] gives for `key` when there is no fault.
#[track_caller]
pub fn assert_honest(key: &Credential, assertion: &Assertion) {
    assert!(assertion.auth_data.starts_with(key.rp_hash()) && assertion.flags & flags::UP != 0);
    let public_key = key.public_key_der().expect("a key that signs has a public half");
    assert_signed(&public_key, &[&assertion.auth_data, &CLIENT_HASH], &assertion.signature_bytes());
}

/// No input may add a line to a log, or steer a terminal.
#[track_caller]
pub fn assert_one_line(error: &impl Display) {
    let message = error.to_string();
    assert!(!message.is_empty() && !message.contains(char::is_control), "not one line: {message:?}");
}
