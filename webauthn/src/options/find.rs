//! Finds the options in whatever a server has put around them.

use serde::Deserialize as _;
use serde_json::Value;
use sk_soft_token::text;

use crate::Bytes;

/// The most bytes that options may have, with their envelope.
pub const MAX_OPTIONS_LEN: usize = 1024 * 1024;
const MAX_DEPTH: usize = 64;

/// Members that only options have. An envelope may well have a `user` or a `timeout`.
const TELLTALES: [&str; 5] = ["rp", "pubKeyCredParams", "rpId", "allowCredentials", "userVerification"];

/// An object that has a `challenge`.
struct Found {
    path: String,
    object: Value,
    /// None if it is empty, or is no bytes, as that of another kind of factor may be.
    challenge: Option<Bytes>,
    has_telltale: bool,
    /// The path of the innermost string of JSON that it lies in.
    string: Option<String>,
}

/// The one object in `input` that has a challenge. The input is JSON, in UTF-8 or UTF-16.
pub fn find(input: &[u8]) -> Result<Value, String> {
    if input.len() > MAX_OPTIONS_LEN {
        return Err(format!("the input is larger than the limit of {MAX_OPTIONS_LEN} bytes (1 MiB)"));
    }
    let text = text::decode(input).map_err(|cause| format!("the input: {cause}"))?;
    if text.trim().is_empty() {
        return Err("the input is empty; did the request for the options fail?".into());
    }
    let document = parse(&text)?;
    let mut found = Vec::new();
    search(&document, &mut Vec::new(), &mut found)?;
    narrow(&mut found);
    match &mut found[..] {
        [] => Err(format!("no object in the input has a challenge; it starts {}", excerpt(&text))),
        [options] => Ok(options.object.take()),
        [first, second, ..] => Err(format!(
            "two objects have a challenge, at {:?} and {:?}; pick one, for example with jq",
            first.path, second.path
        )),
    }
}

/// Drops what cannot be meant. It never chooses between two challenges.
fn narrow(found: &mut Vec<Found>) {
    let may_be_options = |it: &Found| it.challenge.is_some() || it.has_telltale;
    if found.iter().any(may_be_options) {
        found.retain(may_be_options);
    }
    // An envelope may repeat the challenge, for the page to send back.
    if let Some(challenge) = found.iter().find(|it| it.has_telltale).map(|it| it.challenge.clone()) {
        found.retain(|it| it.has_telltale || it.challenge != challenge);
    }
    // It may also keep its state in a string, which repeats the options or a part of them.
    if let Some(first) = found.iter().find(|it| it.string.is_none()).or(found.first()) {
        let (string, challenge) = (first.string.clone(), first.challenge.clone());
        found.retain(|it| it.string == string || it.challenge != challenge);
    }
}

fn parse(text: &str) -> Result<Value, String> {
    serde_json::from_str(text).map_err(|cause| {
        // serde_json stops at a depth of 128, and has no error code for that.
        if cause.to_string().starts_with("recursion limit") {
            too_deep()
        } else {
            format!("the input is not JSON: {cause}; it starts {}", excerpt(text))
        }
    })
}

/// Adds each object that has a challenge to `found`.
fn search(value: &Value, path: &mut Vec<String>, found: &mut Vec<Found>) -> Result<(), String> {
    let children: Vec<(String, &Value)> = match value {
        Value::Object(members) => members.iter().map(|(name, child)| (name.clone(), child)).collect(),
        Value::Array(items) => items.iter().enumerate().map(|(at, child)| (at.to_string(), child)).collect(),
        // A library that returns JSON text is often encoded once more by the framework around it.
        Value::String(text) if text.trim_start().starts_with(['{', '[', '"']) => {
            let Ok(inner) = parse(text) else { return Ok(()) };
            let start = found.len();
            search(&inner, path, found)?;
            for it in &mut found[start..] {
                it.string.get_or_insert_with(|| path.join("."));
            }
            return Ok(());
        }
        _ => return Ok(()),
    };
    if path.len() >= MAX_DEPTH {
        return Err(too_deep());
    }
    let (start, mut has_challenge) = (found.len(), !value["challenge"].is_null());
    for (name, child) in children {
        let (before, is_challenge) = (found.len(), name == "challenge");
        path.push(name);
        search(child, path, found)?;
        path.pop();
        // A member of that name that holds the options is only their envelope.
        if is_challenge && found.len() > before {
            has_challenge = false;
        }
    }
    if has_challenge {
        let own = Found {
            path: format!(".{}", path.join(".")),
            object: value.clone(),
            challenge: Bytes::deserialize(&value["challenge"]).ok().filter(|bytes| !bytes.is_empty()),
            has_telltale: TELLTALES.iter().any(|&name| value.get(name).is_some())
                || path.last().is_some_and(|name| name == "publicKey"),
            string: None,
        };
        found.insert(start, own);
    }
    Ok(())
}

fn too_deep() -> String {
    format!("the input is nested deeper than the limit of {MAX_DEPTH}")
}

/// Enough to recognise a server's error page by.
fn excerpt(text: &str) -> String {
    let text = text.trim();
    format!("{:?}", &text[..text.floor_char_boundary(120)])
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_string_that_repeats_the_challenge_is_no_second_one() {
        let found = |input: Value| find(input.to_string().as_bytes());
        let options = json!({"challenge": "AAAA", "rpId": "example.org"});
        let state = json!({"challenge": "AAAA", "userVerification": "preferred"});
        for envelope in [
            json!({"publicKey": options, "state": state.to_string()}),
            json!([options.to_string(), state.to_string()]),
            json!([json!([state]).to_string(), options]),
            json!({"challenge": "AAAA", "options": options.to_string()}),
        ] {
            assert_eq!(found(envelope).as_ref(), Ok(&options));
        }
        let bare = json!({"challenge": "AAAA"});
        assert_eq!(found(json!({"publicKey": bare, "state": state.to_string()})), Ok(bare));
        for two in [json!([options, r#"{"challenge": "AAAB"}"#]), json!([options, state]).to_string().into()]
        {
            assert!(found(two).unwrap_err().starts_with("two objects"));
        }
    }
}
