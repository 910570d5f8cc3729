//! What kind of key a page meets. The lenient key is a platform key or a roaming one, as the options
//! ask. Any other is what its profile says.

use serde_json::{Value, json};
use sk_soft_token::{Extension, Model};

use crate::{Client, Result};

const INTERNAL: &str = "internal";
const EVERY_TRANSPORT: &[&str] = &["ble", "hybrid", INTERNAL, "nfc", "smart-card", "usb"];

pub(super) fn for_registration(client: Client, options: &Value) -> Result<Client> {
    let is_platform = match options["authenticatorSelection"]["authenticatorAttachment"].as_str() {
        Some("platform") => true,
        Some("cross-platform") => false,
        _ => !hints_at_roaming(options),
    };
    posing(client, |model| {
        if is_platform {
            model.platform = true;
            model.transports = &[INTERNAL];
        }
    })
}

/// The passkey may have been made in either way, so no list of transports leaves this key out.
pub(super) fn for_login(client: Client, options: &Value) -> Result<Client> {
    let allowed = items(&options["allowCredentials"]);
    let transports = Vec::from_iter(allowed.iter().flat_map(|it| items(&it["transports"])));
    posing(client, |model| {
        model.transports = EVERY_TRANSPORT;
        model.platform = if transports.is_empty() {
            !hints_at_roaming(options)
        } else {
            transports.iter().any(|&it| it == INTERNAL)
        };
    })
}

/// `getClientCapabilities()` (WebAuthn Level 3, section 5.1.7), in the order of its names.
pub(super) fn capabilities(client: &Client) -> Result<Value> {
    let policy = client.token.policy()?;
    let model = policy.model();
    let is_platform = model.platform || model.lenient_provider;
    let has_passkeys = model.max_resident_keys > 0;
    Ok(json!({
        "conditionalCreate": has_passkeys,
        "conditionalGet": has_passkeys,
        "extension:appid": true,
        "extension:appidExclude": true,
        "extension:credProps": true,
        "extension:credentialProtectionPolicy": model.has(Extension::CredProtect),
        "extension:largeBlob": model.has(Extension::LargeBlobKey),
        "extension:prf": model.has(Extension::HmacSecret),
        "hybridTransport": model.transports.contains(&"hybrid"),
        "passkeyPlatformAuthenticator": is_platform,
        "relatedOrigins": client.any_rp_id,
        "signalAllAcceptedCredentials": true,
        "signalCurrentUserDetails": true,
        "signalUnknownCredential": true,
        "userVerifyingPlatformAuthenticator": is_platform,
    }))
}

fn posing(mut client: Client, change: impl FnOnce(&mut Model)) -> Result<Client> {
    let mut model = *client.token.policy()?.model();
    if model.lenient_provider {
        change(&mut model);
        client.token = client.token.posing_as(model);
    }
    Ok(client)
}

/// The first hint that is known decides (section 5.8.8).
fn hints_at_roaming(options: &Value) -> bool {
    let is_roaming = |hint: &Value| match hint.as_str()? {
        "security-key" | "hybrid" => Some(true),
        "client-device" => Some(false),
        _ => None,
    };
    items(&options["hints"]).iter().find_map(is_roaming).unwrap_or(false)
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}
