//! A server's WebAuthn options. Steps named `create` and `get` hold them, and others set up the client.

use serde_json::Value;
use sha2::{Digest as _, Sha256};
use sk_soft_token::{Profile, TestToken, Token, flags, rp_hash};
use sk_soft_webauthn::{Bytes, Client, Error, Result};

use crate::judge::{self, SEED};
use crate::steps::Step;

pub fn run(steps: &[Step]) {
    let setting =
        |name| steps.iter().find(|step| step.name == name).map(|it| String::from_utf8_lossy(it.body));
    let profile: Profile = setting("profile").and_then(|name| name.parse().ok()).unwrap_or_default();
    let folder = TestToken::with_profile(SEED, profile).unwrap();
    let token = folder.clone().with_every_algorithm();
    let mut client = Client::new(token.clone(), "https://example.org");
    for step in steps {
        let text = String::from_utf8_lossy(step.body);
        match step.name {
            "origin" => client = Client::new(token.clone(), text),
            "any-rp-id" => client = client.any_rp_id(true),
            "user" => client = client.user(text),
            "create" => judge_ceremony(&token, || create(&token, &client, step.body)),
            "get" => judge_ceremony(&token, || get(&token, &client, step.body)),
            _ => {}
        }
    }
}

/// Any ceremony has one line in the journal, and a refused one leaves the keys and the counter alone.
fn judge_ceremony(token: &Token, ceremony: impl FnOnce() -> Result<()>) {
    let state = || (token.counter().unwrap(), token.resident_count().unwrap());
    let (before, mark) = (state(), token.journal_mark().unwrap());
    let result = ceremony();
    let [entry] = token.journal_since(mark).unwrap().try_into().expect("a ceremony has one line");
    assert_eq!(entry.is_ok(), result.is_ok());
    if let Err(error) = result {
        assert!(!matches!(error, Error::Token(_)), "{error}");
        assert_eq!(state(), before, "{error}");
        judge::assert_one_line(&error);
    }
}

fn create(token: &Token, client: &Client, options: &[u8]) -> Result<()> {
    let made = client.create(options)?;
    let response = &made.response;
    judge_data("webauthn.create", options, &response.client_data_json, &response.authenticator_data);
    let key = token.credential(&made.id, response.authenticator_data.first_chunk().unwrap()).unwrap();
    assert_eq!(key.public_key_der().unwrap(), *response.public_key);
    assert_eq!(serde_json::from_str::<Value>(&made.to_json()).unwrap()["id"], made.id.encode());
    Ok(())
}

fn get(token: &Token, client: &Client, options: &[u8]) -> Result<()> {
    let login = client.get(options)?;
    let (client_data, auth_data) = (&login.response.client_data_json, &login.response.authenticator_data);
    judge_data("webauthn.get", options, client_data, auth_data);
    let key = token.credential(&login.id, auth_data.first_chunk().unwrap()).unwrap();
    let signed = [&auth_data[..], &Sha256::digest(&client_data[..])];
    judge::assert_signed(&key.public_key_der().unwrap(), &signed, &login.response.signature);
    Ok(())
}

/// Where the options have no envelope, what is signed must be what they asked for.
fn judge_data(kind: &str, options: &[u8], client_data: &[u8], auth_data: &[u8]) {
    let client_data: Value = serde_json::from_slice(client_data).expect("the client data is JSON");
    assert!(client_data["type"] == kind && auth_data[32] & flags::UP != 0);
    let options: Value = serde_json::from_slice(options).unwrap_or_default();
    let Some(challenge) = options["challenge"].as_str() else { return };
    if let Ok(decoded) = serde_json::from_value::<Bytes>(challenge.into()) {
        assert_eq!(client_data["challenge"], decoded.encode());
    }
    let (rp_id, selection) = match kind {
        "webauthn.create" => (&options["rp"]["id"], &options["authenticatorSelection"]),
        _ => (&options["rpId"], &options),
    };
    let mut applications = [rp_id, &options["extensions"]["appid"]].into_iter().filter_map(Value::as_str);
    assert!(!rp_id.is_string() || applications.any(|name| auth_data.starts_with(&rp_hash(name))));
    assert!(selection["userVerification"] != "required" || auth_data[32] & flags::UV != 0);
}
