//! Options that this client takes, and Chromium refuses. A test holds each rule against Chromium itself.

use serde::Deserialize as _;
use serde_json::Value;

use super::idl;
use crate::{Bytes, Error};

const MAX_LIST_LEN: usize = 64;
const MAX_PRF_INPUT_LEN: usize = 256;
const MAX_BLOB_LEN: usize = 2048;
const TRANSPORTS: [&str; 6] = ["ble", "hybrid", "internal", "nfc", "smart-card", "usb"];

/// Makes the error of one name.
type Name = fn(String) -> Error;

/// Members that Chromium neither converts nor ignores if they are null. Lists are so too.
const NOT_NULL_AT_CREATION: &[(&str, Name)] = &[
    ("rp.id", Error::Security),
    ("extensions.appid", Error::NotSupported),
    ("extensions.appidExclude", Error::Syntax),
    ("extensions.credentialProtectionPolicy", Error::NotSupported),
    ("extensions.largeBlob.read", Error::NotSupported),
    ("extensions.largeBlob.write", Error::NotSupported),
    ("extensions.prf.eval", Error::Type),
];
const NOT_NULL_AT_LOGIN: &[(&str, Name)] = &[
    ("rpId", Error::Security),
    ("extensions.appid", Error::Syntax),
    ("extensions.largeBlob.support", Error::NotSupported),
    ("extensions.prf.eval", Error::Type),
];

/// Why Chromium refuses these options, if it does. How bytes are written is left to the page's script.
pub fn browser_objection(options: &Value) -> Option<String> {
    let mut options = options.clone();
    let objections = if options.get("user").is_some() {
        of_creation(&mut options)
    } else {
        of_request(&mut options, None)
    };
    objections.iter().find(|it| !matches!(it, Error::Encoding(_))).map(Error::message)
}

/// Converts the options of a registration, and returns Chromium's objections to them.
pub(super) fn of_creation(options: &mut Value) -> Vec<Error> {
    let mut found = nulls(options, NOT_NULL_AT_CREATION);
    idl::CREATION.convert(options, "", &mut found);
    if options["rp"]["name"].is_null() {
        found.push(Error::Type("rp.name is missing".into()));
    }
    found.extend(long_list(options, "excludeCredentials"));
    found.extend(protection(options).map(|why| Error::NotSupported(why.into())));
    found.extend(long_prf_input(options).map(Error::NotSupported));
    found
}

/// The same for a login, by a key that has these `transports`.
pub(super) fn of_request(options: &mut Value, transports: Option<&[&str]>) -> Vec<Error> {
    let mut found = nulls(options, NOT_NULL_AT_LOGIN);
    idl::REQUEST.convert(options, "", &mut found);
    let extensions = &options["extensions"];
    found.extend(long_list(options, "allowCredentials"));
    if extensions["credProps"] == true {
        found.push(Error::NotSupported("credProps is for registrations only".into()));
    }
    if len(&extensions["largeBlob"]["write"]) > MAX_BLOB_LEN {
        found.push(Error::NotSupported(format!("largeBlob.write has more than {MAX_BLOB_LEN} bytes")));
    }
    let by_id = extensions["prf"]["evalByCredential"].as_object();
    if by_id.is_some_and(|by_id| !by_id.keys().all(|id| Bytes::is_plain(id))) {
        found.push(Error::Syntax("an id in prf.evalByCredential is not base64url without padding".into()));
    }
    found.extend(long_prf_input(options).map(Error::Syntax));
    found.extend(transports.and_then(|own| out_of_reach(options, own)));
    found
}

fn nulls(options: &Value, members: &[(&str, Name)]) -> Vec<Error> {
    let is_null = |path: &str| options.pointer(&format!("/{}", path.replace('.', "/"))) == Some(&Value::Null);
    let nulls = members.iter().filter(|(path, _)| is_null(path));
    nulls.map(|(path, name)| name(format!("{path} is null: leave it out"))).collect()
}

fn long_list(options: &Value, list: &str) -> Option<Error> {
    let is_long = options[list].as_array()?.len() > MAX_LIST_LEN;
    is_long.then(|| Error::Range(format!("{list} has more than {MAX_LIST_LEN} entries")))
}

fn long_prf_input(options: &Value) -> Option<String> {
    let prf = &options["extensions"]["prf"];
    let by_id = prf["evalByCredential"].as_object().into_iter().flat_map(|by_id| by_id.values());
    let mut inputs = by_id.chain([&prf["eval"]]).flat_map(|values| [&values["first"], &values["second"]]);
    let is_long = inputs.any(|input| len(input) > MAX_PRF_INPUT_LEN);
    is_long.then(|| format!("an input of prf has more than {MAX_PRF_INPUT_LEN} bytes"))
}

/// What is wrong with the inputs of credProtect.
fn protection(options: &Value) -> Option<&'static str> {
    let selection = super::Selection::deserialize(&options["authenticatorSelection"]).unwrap_or_default();
    let is_enforced = options["extensions"]["enforceCredentialProtectionPolicy"] == true;
    match options["extensions"]["credentialProtectionPolicy"].as_str() {
        None if is_enforced => Some("credProtect is enforced, but has no level"),
        Some("userVerificationOptional") if is_enforced => Some("credProtect level 1 cannot be enforced"),
        Some("userVerificationOptional") if selection.residence() == super::Need::Discouraged => {
            Some("credProtect level 1 needs residentKey to be preferred or required")
        }
        Some("userVerificationRequired") if selection.verification() != super::Need::Required => {
            Some("credProtect level 3 needs userVerification to be required")
        }
        None
        | Some(
            "userVerificationOptional"
            | "userVerificationOptionalWithCredentialIDList"
            | "userVerificationRequired",
        ) => None,
        Some(_) => Some("credentialProtectionPolicy names no level of credProtect"),
    }
}

/// Chromium looks only where some entry of the allow list says. An entry that says nothing means anywhere.
fn out_of_reach(options: &Value, own: &[&str]) -> Option<Error> {
    let rules_out = |entry: &Value| {
        let named = entry["transports"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let known = Vec::from_iter(named.filter(|name| TRANSPORTS.contains(name)));
        !known.is_empty() && !known.iter().any(|name| own.contains(name))
    };
    let allowed = options["allowCredentials"].as_array()?;
    (!allowed.is_empty() && allowed.iter().all(rules_out)).then(|| {
        Error::NotAllowed(format!("the transports in allowCredentials leave out this key's own, {own:?}"))
    })
}

fn len(bytes: &Value) -> usize {
    Bytes::deserialize(bytes).map_or(0, |bytes| bytes.len())
}
