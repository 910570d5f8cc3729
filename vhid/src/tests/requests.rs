//! Valid requests, for tests to send as they are or to spoil.

use ciborium::Value;
use hmac::Mac;
use sk_soft_token::rp_hash;

use super::Bench;
use crate::cbor::{self, Map, array};
use crate::pin::{self, AuthToken, Protocol};

pub const RP_ID: &str = "example.com";
pub const HASH: &[u8] = &[7; 32];
pub const SELECTION: &[u8] = &[0x0B];

pub fn encode(command: u8, parameters: impl Into<Value>) -> Vec<u8> {
    [vec![command], cbor::encode(&parameters.into())].concat()
}

/// A resident key with every extension.
pub fn make_credential(user: u8) -> Map {
    let extensions = Map::new()
        .with("hmac-secret", true)
        .with("credProtect", 1)
        .with("credBlob", &b"blob"[..])
        .with("largeBlobKey", true)
        .with("minPinLength", true);
    Map::new()
        .with(1, HASH)
        .with(2, Map::new().with("id", RP_ID).with("name", "Example"))
        .with(3, Map::new().with("id", vec![user]).with("name", "name").with("displayName", "Name"))
        .with(4, array([Map::new().with("alg", -7).with("type", "public-key")]))
        .with(6, extensions)
        .with(7, Map::new().with("rk", true))
}

pub fn get_assertion() -> Map {
    Map::new()
        .with(1, RP_ID)
        .with(2, HASH)
        .with(4, Map::new().with("credBlob", true).with("largeBlobKey", true))
}

impl Bench {
    /// Puts in a token with every permission, as if the PIN had been given, and returns its key.
    pub fn grant_token(&mut self) -> [u8; 32] {
        let token = AuthToken::new(Protocol::Two, 0xFF, None, self.now);
        let key = token.key().try_into().unwrap();
        self.hid.authenticator.session.pin.auth_token = Some(token);
        key
    }
}

/// A credential management request under the token `key`.
pub fn manage(key: &[u8; 32], subcommand: u8, arguments: Option<Map>) -> Map {
    let arguments = arguments.map(Value::from);
    let message = [vec![subcommand], arguments.as_ref().map(cbor::encode).unwrap_or_default()].concat();
    let tag = pin::hmac(key, &message).finalize().into_bytes().to_vec();
    Map::new().with(1, subcommand).with_some(2, arguments).with(3, 2).with(4, tag)
}

/// A command and parameters for each kind of reply, in an order in which all succeed on a new
/// device that has built-in verification and the token `key`.
pub fn tour(key: &[u8; 32], peer: &Value) -> Vec<(u8, Value)> {
    let rp = || Map::new().with(1, rp_hash(RP_ID).as_slice());
    let silent = Map::new().with("up", false).with("uv", true);
    let steps = [
        (0x04, Map::new()),
        (0x0A, manage(key, 1, None)),
        (0x0A, manage(key, 2, None)),
        (0x0A, manage(key, 4, Some(rp()))),
        (0x0A, Map::new().with(1, 5)),
        (0x41, manage(key, 1, None)),
        (0x02, get_assertion().with(5, silent)),
        (0x08, Map::new()),
        (0x0C, Map::new().with(1, 100).with(3, 0)),
        (0x06, Map::new().with(1, 1).with(2, 2)),
        (0x06, Map::new().with(1, 2).with(2, 7)),
        (0x06, Map::new().with(1, 2).with(2, 6).with(3, peer.clone()).with(9, 3).with(10, RP_ID)),
        (0x01, make_credential(3)),
        (0x0B, Map::new()),
        (0x07, Map::new()),
    ];
    steps.into_iter().map(|(command, parameters)| (command, parameters.into())).collect()
}

/// A device with two resident keys, and the tour for it.
pub fn furnished() -> (Bench, Vec<(u8, Value)>) {
    let mut bench = Bench::with(crate::Config { builtin_uv: true, ..Default::default() });
    for user in [1, 2] {
        bench.cbor(&encode(0x01, make_credential(user))).unwrap();
    }
    let tour = tour(&bench.grant_token(), &pin::KeyAgreement::new(Protocol::Two).public_key());
    (bench, tour)
}
