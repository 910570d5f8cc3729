//! Damage to the client's JSON, and the members of a response that damage can name.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sk_soft_token::damage::{self, Damages, Tree};
use sk_soft_token::{Error, Request, Result};

use crate::{Bytes, PublicKeyCredential};

pub(crate) const CREDENTIAL: &str = "credential";
pub(crate) const CLIENT_DATA: &str = "clientData";
pub(crate) const ATTESTATION_OBJECT: &str = "attestationObject";
pub(crate) const AUTH_DATA: &str = "authData";
const COSE_KEY: &str = "coseKey";

/// Where the length of the credential's id lies in authenticator data. The id and the COSE key follow.
const ID_LENGTH_AT: usize = 53;

/// The response as JSON, with its damage.
pub(crate) fn text<R: Serialize>(request: &mut Request, honest: &PublicKeyCredential<R>) -> Result<String> {
    damaged(&request.take_damage(CREDENTIAL), honest)
}

/// The response with its damage, if its type can hold that.
pub(crate) fn typed<R: Serialize + DeserializeOwned>(
    request: &mut Request,
    honest: PublicKeyCredential<R>,
) -> Result<PublicKeyCredential<R>> {
    let damages = request.take_damage(CREDENTIAL);
    let Some(fault) = damages.first() else { return Ok(honest) };
    let json = damaged(&damages, &honest)?;
    match serde_json::from_str::<PublicKeyCredential<R>>(&json) {
        Ok(held) if held.to_json() == json => Ok(held),
        _ => Err(Error::untold(fault, "a PublicKeyCredential cannot hold it; use `sk-soft webauthn`")),
    }
}

/// The response as JSON with its damage, if an object in a page can hold that.
pub(crate) fn object<R: Serialize>(request: &mut Request, honest: PublicKeyCredential<R>) -> Result<String> {
    let damages = request.take_damage(CREDENTIAL);
    let json = damaged(&damages, &honest)?;
    // Of the two, only a tree keeps a repeated member.
    let is_held = || match (serde_json::from_str(&json), serde_json::from_str::<serde_json::Value>(&json)) {
        (Ok(tree), Ok(object)) => object.is_object() && to_json(&tree).len() == object.to_string().len(),
        _ => false,
    };
    match damages.first() {
        Some(fault) if !is_held() => {
            Err(Error::untold(fault, "an object in a page cannot hold it; use `sk-soft webauthn`"))
        }
        _ => Ok(json),
    }
}

fn damaged<R: Serialize>(damages: &Damages, honest: &PublicKeyCredential<R>) -> Result<String> {
    let Some(fault) = damages.first() else { return Ok(honest.to_json()) };
    let tree = credential_tree(honest.to_json().as_bytes()).expect("a response is JSON");
    let bytes = damages.apply(tree, &|tree| Ok(to_json(tree).into_bytes()))?;
    String::from_utf8(bytes).map_err(|_| Error::untold(fault, "a response must stay text"))
}

/// The path and value of each message in an honest `response`, and of each of their members. Authenticator
/// data, whose members never vary, is left whole.
pub fn members(response: &[u8]) -> Vec<(String, Tree)> {
    let Some(credential) = credential_tree(response) else { return Vec::new() };
    let mut found = damage::members(CREDENTIAL, &credential);
    let bytes = |name: &str| {
        let path = format!("{CREDENTIAL}.response.{name}");
        found.iter().find(|(it, _)| *it == path)?.1.as_bytes()
    };
    let client_data = bytes("clientDataJSON").and_then(|json| serde_json::from_slice(json).ok());
    let attestation = bytes("attestationObject").and_then(|cbor| ciborium::from_reader(&cbor[..]).ok());
    let key = bytes("authenticatorData").filter(|_| attestation.is_some()).and_then(|data| cose_key(data));
    for (name, tree) in [(CLIENT_DATA, client_data), (ATTESTATION_OBJECT, attestation), (COSE_KEY, key)] {
        if let Some(tree) = tree {
            found.extend(damage::members(name, &tree));
        }
    }
    found
}

fn cose_key(auth_data: &[u8]) -> Option<Tree> {
    let (id_length, rest) = auth_data.get(ID_LENGTH_AT..)?.split_first_chunk()?;
    let key = ciborium::from_reader(rest.get(u16::from_be_bytes(*id_length).into()..)?).ok()?;
    Some(damage::cbor::named_cose_key(&key))
}

/// The members that are base64url become bytes, so that `cut` and `grow` leave them base64url.
fn credential_tree(json: &[u8]) -> Option<Tree> {
    let decode = |value: &mut Tree| {
        if let Some(bytes) = value.as_text().and_then(Bytes::decode) {
            *value = Tree::Bytes(bytes.0);
        }
    };
    let mut tree: Tree = serde_json::from_slice(json).ok()?;
    for (name, value) in tree.as_map_mut()? {
        match name.as_text()? {
            "id" | "rawId" => decode(value),
            "response" => value.as_map_mut()?.iter_mut().for_each(|(_, value)| decode(value)),
            _ => {}
        }
    }
    Some(tree)
}

/// With bytes in base64url, and the members in their order.
pub(crate) fn to_json(tree: &Tree) -> String {
    fn with_text(tree: &Tree) -> Tree {
        match tree {
            Tree::Bytes(bytes) => Bytes::from(&bytes[..]).encode().into(),
            Tree::Array(items) => Tree::Array(items.iter().map(with_text).collect()),
            Tree::Map(members) => {
                Tree::Map(members.iter().map(|(name, it)| (name.clone(), with_text(it))).collect())
            }
            leaf => leaf.clone(),
        }
    }
    serde_json::to_string(&with_text(tree)).expect("the names in a tree from JSON are text")
}

#[cfg(test)]
mod tests {
    use sk_soft_token::{Fault, TestToken};

    use crate::Client;

    const CREATION: &str = r#"{"challenge": "AAEC", "rp": {"name": ""}, "pubKeyCredParams": [],
        "user": {"id": "AQ", "name": "a", "displayName": ""}, "authenticatorSelection": {"residentKey": "required"}}"#;
    const REQUEST: &str = r#"{"challenge": "AwQF"}"#;

    #[test]
    fn a_typed_response_holds_its_damage_or_fails() {
        let token = TestToken::new("damage").unwrap();
        let client = |faults: &str| {
            Client::new(token.clone().with_faults(Fault::parse_list(faults).unwrap()), "https://example.org")
        };
        client("").create(CREATION).unwrap();
        let login = client("damage=empty:credential.response.signature").get(REQUEST).unwrap();
        assert!(login.response.signature.is_empty());
        for damage in
            ["drop:credential.id", "repeat:credential.id", "add:credential.x=1", "retype:credential.id"]
        {
            let client = client(&format!("damage={damage},create:damage={damage}"));
            for error in [client.get(REQUEST).unwrap_err(), client.create(CREATION).unwrap_err()] {
                assert!(error.to_string().contains("cannot hold it"), "{damage}: {error}");
            }
            client.get_json(REQUEST).unwrap();
            client.create_json(CREATION).unwrap();
        }
    }
}
