//! All that a client sends to the SSH agent, on one connection.

use std::cell::Cell;

use sk_soft_agent::{Agent, Keyring, Peer};
use sk_soft_token::{KeyOptions, TestToken};

use crate::judge::SEED;

const FAILURE: u8 = 5;
const IDENTITIES_ANSWER: u8 = 12;
const SIGN_RESPONSE: u8 = 14;
const LIST: [u8; 5] = [0, 0, 0, 1, 11];

pub fn run(stream: &[u8]) {
    let token = TestToken::new(SEED).unwrap();
    token.add_key(KeyOptions::default()).unwrap();
    let agent = Agent::new(Keyring::with_resident_keys(), None);
    let reasons = Cell::new(0);
    let serve = |stream: &[u8]| {
        let mut answers = Vec::new();
        let mut connection =
            agent.connect(Peer { pid: 1, token: token.clone(), hops: None, offers_every_key: false });
        let _ = connection.serve(stream, &mut answers, |_| reasons.set(reasons.get() + 1));
        Vec::from_iter(messages(&answers).iter().map(|answer| answer[0]))
    };

    let answers = serve(stream);
    // One more may refuse a length that is over the limit.
    assert!(answers.len() <= messages(stream).len() + 1);
    let count = |kind| answers.iter().filter(|&&it| it == kind).count();
    assert!(reasons.get() <= count(FAILURE));
    assert_eq!(token.counter().unwrap() as usize, count(SIGN_RESPONSE));
    assert_eq!(token.resident_count().unwrap(), 1);
    assert_eq!(serve(&LIST), [IDENTITIES_ANSWER]);
}

/// Those that are whole.
fn messages(mut stream: &[u8]) -> Vec<&[u8]> {
    let mut messages = Vec::new();
    while let Some((length, rest)) = stream.split_first_chunk()
        && let Some((message, rest)) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)
    {
        messages.push(message);
        stream = rest;
    }
    messages
}
