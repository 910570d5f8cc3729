//! authenticatorGetInfo (CTAP 2.1, section 6.4). It lists only what works.

use sk_soft_token::{Ctap, Extension, MAX_BLOB_LEN, Policy, Token, large_blob};

use super::entities;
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
const PREFERRED_PLATFORM_UV_ATTEMPTS: u8 = 0x11;
const UV_MODALITY: u8 = 0x12;
const REMAINING_DISCOVERABLE_CREDENTIALS: u8 = 0x14;

const FINGERPRINT: u8 = 0x02;

/// The most credentials in a list. Only a quirk holds a client to it.
pub const MAX_LIST_LENGTH: usize = 8;
/// The same for the longest id in one.
pub const MAX_ID_LENGTH: usize = 128;

/// Describes the device and the token as they are now.
pub fn get_info(token: &Token) -> Result<Map> {
    let policy = token.policy()?;
    let (model, settings) = (policy.model(), policy.settings());
    let is_modern = model.ctap >= Ctap::V2_1;
    let versions = [
        ("U2F_V2", model.u2f && !policy.always_uv()),
        ("FIDO_2_0", true),
        ("FIDO_2_1_PRE", is_modern),
        ("FIDO_2_1", is_modern),
    ];
    let early = Map::new()
        .with(VERSIONS, array(versions.into_iter().filter_map(|(name, has)| has.then_some(name))))
        .with(EXTENSIONS, array(model.extensions.iter().map(|extension| extension.name())))
        .with(AAGUID, model.aaguid.as_slice())
        .with(OPTIONS, options(&policy))
        .with(MAX_MSG_SIZE, model.max_message_size as u64)
        .with(PIN_UV_AUTH_PROTOCOLS, array(Protocol::of(model).iter().map(|&protocol| protocol as u8)));
    if !is_modern {
        return Ok(early);
    }
    let algorithms =
        model.algorithms.iter().map(|it| Map::new().with("alg", it.id()).with("type", entities::PUBLIC_KEY));
    let [major, minor, patch] = model.firmware;
    Ok(early
        .with(MAX_CREDENTIAL_COUNT_IN_LIST, MAX_LIST_LENGTH as u64)
        .with(MAX_CREDENTIAL_ID_LENGTH, MAX_ID_LENGTH as u64)
        .with(TRANSPORTS, array(["usb"]))
        .with(ALGORITHMS, array(algorithms))
        .with_some(
            MAX_LARGE_BLOB_ARRAY,
            model.has(Extension::LargeBlobKey).then_some(large_blob::CAPACITY as u64),
        )
        .with(FORCE_PIN_CHANGE, settings.force_pin_change)
        .with(MIN_PIN_LENGTH, settings.min_pin_length)
        .with(FIRMWARE_VERSION, u32::from_be_bytes([0, major, minor, patch]))
        .with_some(MAX_CRED_BLOB_LENGTH, model.has(Extension::CredBlob).then_some(MAX_BLOB_LEN as u64))
        .with(MAX_RP_IDS_FOR_MIN_PIN_LENGTH, model.max_min_pin_length_rp_ids as u64)
        // The key makes one try for each request, so a client should keep asking until it blocks.
        .with_some(PREFERRED_PLATFORM_UV_ATTEMPTS, model.builtin_uv.then_some(model.uv_tries))
        .with_some(UV_MODALITY, model.builtin_uv.then_some(FINGERPRINT))
        .with(REMAINING_DISCOVERABLE_CREDENTIALS, policy.room()? as u64))
}

/// Absent means "not supported", and false "not set up".
fn options(policy: &Policy) -> Map {
    let model = policy.model();
    let builtin_uv = model.builtin_uv.then_some(true);
    let early = Map::new()
        .with("rk", true)
        .with("up", true)
        .with("plat", false)
        .with_some("uv", builtin_uv)
        .with("clientPin", policy.pin().is_some());
    if model.ctap < Ctap::V2_1 {
        return early;
    }
    early
        .with_some("uvAcfg", builtin_uv)
        .with("alwaysUv", policy.always_uv())
        .with("credMgmt", true)
        .with("authnrCfg", true)
        .with_some("largeBlobs", model.has(Extension::LargeBlobKey).then_some(true))
        .with("pinUvAuthToken", true)
        .with("setMinPINLength", true)
        .with("makeCredUvNotRqd", !policy.always_uv())
        .with("credentialMgmtPreview", true)
}
