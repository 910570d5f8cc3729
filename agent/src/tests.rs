use std::cell::RefCell;

use sk_soft_token::{KeyOptions, TestToken};
use ssh_key::encoding::Encode as _;

use crate::message::{
    ADD_IDENTITY, FAILURE, IDENTITIES_ANSWER, MAX_LEN, REQUEST_IDENTITIES, SIGN_REQUEST, SIGN_RESPONSE,
    SUCCESS,
};
use crate::{Agent, Connection, Identity, Keyring, Peer};

fn set_up() -> (TestToken, Agent, Identity) {
    let token = TestToken::new("agent").unwrap();
    token.add_key(KeyOptions::default()).unwrap();
    let identity = Identity::oldest(&token).unwrap();
    (token, Agent::new(Keyring::with_resident_keys(), None), identity)
}

fn connect<'a>(agent: &'a Agent, token: &TestToken) -> Connection<'a> {
    agent.connect(Peer { pid: 1, token: (**token).clone(), hops: None, offers_every_key: false })
}

fn sign_request(identity: &Identity, data: &[u8]) -> Vec<u8> {
    let fields = [identity.blob().unwrap().encode_vec().unwrap(), data.encode_vec().unwrap()].concat();
    [&[SIGN_REQUEST], &fields[..], &[0; 4]].concat()
}

fn add_request(identity: &Identity) -> Vec<u8> {
    let file = ssh_key::PrivateKey::from_openssh(identity.key_file().unwrap()).unwrap();
    [vec![ADD_IDENTITY], file.key_data().encode_vec().unwrap(), "comment".encode_vec().unwrap()].concat()
}

fn login_data(session: &str) -> Vec<u8> {
    let string = |text: &str| text.encode_vec().unwrap();
    let request = [string("user"), string("ssh-connection"), string("publickey")].concat();
    [string(session), vec![50], request, vec![1], string("type"), string("key")].concat()
}

#[test]
fn a_request_that_is_cut_or_grown_is_refused_and_the_whole_one_is_answered() {
    let (token, agent, identity) = set_up();
    let mut connection = connect(&agent, &token);
    let requests = [
        (vec![REQUEST_IDENTITIES], IDENTITIES_ANSWER),
        (sign_request(&identity, b"data"), SIGN_RESPONSE),
        (add_request(&identity), SUCCESS),
    ];
    for (request, kind) in requests {
        for len in 0..request.len() {
            let reason = connection.answer(&request[..len]).unwrap_err().to_string();
            assert!(reason.contains("malformed"), "{len}: {reason}");
        }
        let grown = connection.answer(&[&request[..], &[0]].concat());
        assert_eq!(grown.unwrap_err().to_string(), "the request has 1 bytes too many");
        assert_eq!(connection.answer(&request).unwrap()[0], kind);
    }
    assert_eq!(token.counter().unwrap(), 1);
}

#[test]
fn a_handle_must_be_that_of_its_public_key() {
    let (token, agent, mut identity) = set_up();
    let honest = add_request(&identity);
    let own = identity.key.public_key_bytes();
    identity.key = token.add_key(KeyOptions::default().user("bob")).unwrap();
    let at = honest.windows(own.len()).position(|it| it == own).unwrap();
    let mut request = honest;
    request[at..at + own.len()].copy_from_slice(&identity.key.public_key_bytes());
    let reason = connect(&agent, &token).answer(&request).unwrap_err();
    assert_eq!(reason.to_string(), "the key handle belongs to another public key");
}

#[test]
fn a_stream_goes_on_after_a_refusal_and_ends_at_a_request_over_the_limit() {
    let (token, agent, _) = set_up();
    let too_long = (MAX_LEN as u32 + 1).to_be_bytes();
    let requests = [&[0, 0, 0, 0][..], &[0, 0, 0, 1, 99], &[0, 0, 0, 1, 19], &too_long, &[0; 8]].concat();
    let (mut answers, reasons) = (Vec::new(), RefCell::new(Vec::new()));
    let report = |reason: &anyhow::Error| reasons.borrow_mut().push(reason.to_string());
    connect(&agent, &token).serve(&requests[..], &mut answers, report).unwrap();
    assert_eq!(answers, [FAILURE, FAILURE, SUCCESS, FAILURE].map(|kind| [0, 0, 0, 1, kind]).concat());
    assert!(reasons.borrow()[2].contains("over the limit"));
}

#[test]
fn a_lie_lasts_for_its_session_and_no_longer() {
    let (token, agent, identity) = set_up();
    let lie: sk_soft_token::Fault = "no-up".parse().unwrap();
    token.add_fault(sk_soft_token::StoredFault::from(lie).times(1)).unwrap();
    for session in ["first", "first", "second"] {
        connect(&agent, &token).answer(&sign_request(&identity, &login_data(session))).unwrap();
    }
    let flags: Vec<_> =
        token.journal().unwrap().iter().filter_map(|entry| entry.ssh.and(entry.flags)).collect();
    assert_eq!(flags, [0, 0, 1]);
}

#[test]
fn a_client_that_listed_before_the_lie_gets_no_honest_signature() {
    let (token, agent, identity) = set_up();
    let mut connection = connect(&agent, &token);
    connection.answer(&[REQUEST_IDENTITIES]).unwrap();
    token.add_fault("unregistered-key".parse::<sk_soft_token::Fault>().unwrap()).unwrap();
    let reason = connection.answer(&sign_request(&identity, &login_data("session"))).unwrap_err();
    assert_eq!(reason.to_string(), "the agent does not offer this key to this login");
}
