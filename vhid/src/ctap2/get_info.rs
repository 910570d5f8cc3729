//! authenticatorGetInfo (CTAP 2.1, section 6.4). It lists only what works.

use sk_soft_token::{MAX_BLOB_LEN, Settings, Token};

use super::{entities, large_blobs};
use crate::Config;
use crate::cbor::{Map, array};
use crate::pin::Protocol;
use crate::status::Result;

const VERSIONS: u8 = 0x01;
const EXTENSIONS: u8 = 0x02;
const AAGUID: u8 = 0x03;
const OPTIONS: u8 = 0x04;
const MAX_MSG_SIZE: u8 = 0x05;
const PIN_UV_AUTH_PROTOCOLS: u8 = 0x06;
const MAX_CREDENTIAL_COUNT_IN_LIST: u8 = 0x07;
const MAX_CREDENTIAL_ID_LENGTH: u8 = 0x08;
const TRANSPORTS: u8 = 0x09;
const ALGORITHMS: u8 = 0x0A;
const MAX_LARGE_BLOB_ARRAY: u8 = 0x0B;
const FORCE_PIN_CHANGE: u8 = 0x0C;
const MIN_PIN_LENGTH: u8 = 0x0D;
const FIRMWARE_VERSION: u8 = 0x0E;
const MAX_CRED_BLOB_LENGTH: u8 = 0x0F;
const MAX_RP_IDS_FOR_MIN_PIN_LENGTH: u8 = 0x10;
const UV_MODALITY: u8 = 0x12;
const REMAINING_DISCOVERABLE_CREDENTIALS: u8 = 0x14;

const FINGERPRINT: u8 = 0x02;

/// Describes the device and the token as they are now.
pub fn get_info(token: &Token, config: Config) -> Result<Map> {
    let identity = config.profile.identity();
    let settings = token.settings()?;
    let u2f = (!settings.always_uv).then_some("U2F_V2");
    let algorithms = entities::ALGORITHMS
        .map(|it| Map::new().with("alg", entities::cose_algorithm(it)).with("type", entities::PUBLIC_KEY));
    let [major, minor, patch] = identity.firmware;
    let room = identity.max_resident_keys.saturating_sub(token.resident_count()?);
    Ok(Map::new()
        .with(VERSIONS, array(u2f.into_iter().chain(["FIDO_2_0", "FIDO_2_1_PRE", "FIDO_2_1"])))
        .with(EXTENSIONS, array(["credProtect", "hmac-secret", "largeBlobKey", "credBlob", "minPinLength"]))
        .with(AAGUID, identity.aaguid.as_slice())
        .with(OPTIONS, options(token, config, &settings)?)
        .with(MAX_MSG_SIZE, identity.max_message_size as u64)
        .with(PIN_UV_AUTH_PROTOCOLS, array(Protocol::ALL.map(|protocol| protocol as u8)))
        .with(MAX_CREDENTIAL_COUNT_IN_LIST, 8)
        .with(MAX_CREDENTIAL_ID_LENGTH, 128)
        .with(TRANSPORTS, array(["usb"]))
        .with(ALGORITHMS, array(algorithms))
        .with(MAX_LARGE_BLOB_ARRAY, large_blobs::CAPACITY as u64)
        .with(FORCE_PIN_CHANGE, settings.force_pin_change)
        .with(MIN_PIN_LENGTH, settings.min_pin_length)
        .with(FIRMWARE_VERSION, u32::from_be_bytes([0, major, minor, patch]))
        .with(MAX_CRED_BLOB_LENGTH, MAX_BLOB_LEN as u64)
        .with(MAX_RP_IDS_FOR_MIN_PIN_LENGTH, identity.max_min_pin_length_rp_ids as u64)
        .with_some(UV_MODALITY, config.builtin_uv.then_some(FINGERPRINT))
        .with(REMAINING_DISCOVERABLE_CREDENTIALS, room as u64))
}

fn options(token: &Token, config: Config, settings: &Settings) -> Result<Map> {
    // Absent means "not supported", and false "not set up".
    let builtin_uv = config.builtin_uv.then_some(true);
    Ok(Map::new()
        .with("rk", true)
        .with("up", true)
        .with("plat", false)
        .with_some("uv", builtin_uv)
        .with_some("uvAcfg", builtin_uv)
        .with("alwaysUv", settings.always_uv)
        .with("credMgmt", true)
        .with("authnrCfg", true)
        .with("clientPin", token.pin_state()?.is_some())
        .with("largeBlobs", true)
        .with("pinUvAuthToken", true)
        .with("setMinPINLength", true)
        .with("makeCredUvNotRqd", !settings.always_uv)
        .with("credentialMgmtPreview", true))
}
