//! The signal methods, by which a site keeps the key's passkeys in step with its own records (WebAuthn
//! Level 3, section 5.1.10). As in a browser, the page does not learn whether a passkey was there.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;
use sk_soft_token::{Credential, Front, Operation, User, rp_hash};

use crate::{Client, Error, Result};

pub(super) fn unknown_credential(client: &Client, options: &Value) -> Result<()> {
    let id = bytes(&options["credentialId"], "credentialId")?;
    signal(client, options, |passkey| passkey.id() == id, |id| client.token.remove_credential(id))
}

pub(super) fn all_accepted(client: &Client, options: &Value) -> Result<()> {
    const LIST: &str = "allAcceptedCredentialIds";
    let user_id = bytes(&options["userId"], "userId")?;
    let listed = options[LIST].as_array().ok_or_else(|| Error::Type(format!("{LIST} is not a list")))?;
    let accepted = listed.iter().map(|id| bytes(id, LIST)).collect::<Result<Vec<_>>>()?;
    let is_dropped =
        |passkey: &Credential| is_of(passkey, &user_id) && accepted.iter().all(|id| id != passkey.id());
    signal(client, options, is_dropped, |id| client.token.remove_credential(id))
}

pub(super) fn user_details(client: &Client, options: &Value) -> Result<()> {
    let user = User {
        id: bytes(&options["userId"], "userId")?,
        name: Some(text(&options["name"], "name")?.into()),
        display_name: Some(text(&options["displayName"], "displayName")?.into()),
    };
    signal(client, options, |it| is_of(it, &user.id), |id| client.token.update_user(id, user.clone()))
}

/// Changes the site's passkey that is `meant`, if there is one, and leaves an entry in the journal.
fn signal(
    client: &Client,
    options: &Value,
    meant: impl Fn(&Credential) -> bool,
    change: impl Fn(&[u8]) -> sk_soft_token::Result<()>,
) -> Result<()> {
    let rp_id = client.origin()?.rp_id(Some(text(&options["rpId"], "rpId")?))?;
    let mut request = client.token.request(Front::Webauthn, Operation::Other("signal"));
    request.set_application(&rp_id);
    let result = client.token.resident_credentials_for(&rp_hash(&rp_id)).and_then(|passkeys| {
        let Some(passkey) = passkeys.into_iter().find(meant) else { return Ok(()) };
        request.set_credential(&passkey);
        change(passkey.id())
    });
    Ok(request.finish(result)?)
}

fn is_of(passkey: &Credential, user_id: &[u8]) -> bool {
    passkey.account().is_some_and(|account| account.user.id == user_id)
}

fn text<'a>(value: &'a Value, name: &str) -> Result<&'a str> {
    value.as_str().ok_or_else(|| Error::Type(format!("{name} is missing, or is not text")))
}

fn bytes(value: &Value, name: &str) -> Result<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text(value, name)?).map_err(|_| Error::Type(format!("{name} is not base64url")))
}
