//! authenticatorClientPIN (CTAP 2.1, section 6.5.5).

use sha2::{Digest, Sha256};
use sk_soft_token::{Ctap, Model, rp_hash};
use zeroize::Zeroizing;

use super::context::Context;
use crate::cbor::{Fields, Map};
use crate::pin::{AuthToken, Protocol, SharedSecret, permission};
use crate::status::{Result, Status};

const PROTOCOL: u8 = 0x01;
const SUBCOMMAND: u8 = 0x02;
const KEY_AGREEMENT: u8 = 0x03;
const PIN_UV_AUTH_PARAM: u8 = 0x04;
const NEW_PIN_ENC: u8 = 0x05;
const PIN_HASH_ENC: u8 = 0x06;
const PERMISSIONS: u8 = 0x09;
const RP_ID: u8 = 0x0A;

mod reply {
    pub const KEY_AGREEMENT: u8 = 0x01;
    pub const TOKEN: u8 = 0x02;
    pub const PIN_RETRIES: u8 = 0x03;
    pub const POWER_CYCLE_STATE: u8 = 0x04;
    pub const UV_RETRIES: u8 = 0x05;
}

const PADDED_PIN_SIZE: usize = 64;

/// Runs a subcommand.
pub fn run(context: &mut Context, params: Fields) -> Result<Map> {
    let has_permissions = context.model.ctap >= Ctap::V2_1;
    let builtin_uv = context.model.builtin_uv && has_permissions;
    match params.required::<u64>(SUBCOMMAND)? {
        0x01 => pin_retries(context),
        0x02 => key_agreement(context, params),
        0x03 => set_pin(context, params),
        0x04 => change_pin(context, params),
        0x05 => legacy_token(context, params),
        0x06 if builtin_uv => token_by_uv(context, params),
        0x07 if builtin_uv => uv_retries(context),
        0x09 if has_permissions => token_by_pin(context, params),
        _ => Err(Status::InvalidSubcommand.into()),
    }
}

/// Without a PIN the specification gives a count, but YubiKeys refuse, and python-fido2 expects that.
fn pin_retries(context: &Context) -> Result<Map> {
    let pin = context.token.pin_state()?.ok_or(Status::PinNotSet)?;
    let needs_power_cycle =
        (context.model.ctap >= Ctap::V2_1).then(|| context.session.pin.needs_power_cycle(pin));
    Ok(Map::new()
        .with(reply::PIN_RETRIES, pin.retries)
        .with_some(reply::POWER_CYCLE_STATE, needs_power_cycle))
}

fn uv_retries(context: &Context) -> Result<Map> {
    Ok(Map::new().with(reply::UV_RETRIES, context.token.policy()?.uv_retries()))
}

fn key_agreement(context: &Context, params: Fields) -> Result<Map> {
    let protocol = Protocol::numbered(params.required(PROTOCOL)?, context.model)?;
    Ok(Map::new().with(reply::KEY_AGREEMENT, context.session.pin.agreement(protocol).public_key()))
}

fn set_pin(context: &mut Context, params: Fields) -> Result<Map> {
    let (new_pin, tag) = (params.required(NEW_PIN_ENC)?, params.required(PIN_UV_AUTH_PARAM)?);
    let peer = Peer::read(params, context.model)?;
    if context.token.pin_state()?.is_some() {
        return Err(Status::PinAuthInvalid.into());
    }
    let secret = peer.agree(context)?;
    secret.verify(new_pin, tag)?;
    context.token.set_pin(&decrypt_pin(&secret, new_pin)?)?;
    Ok(Map::new())
}

fn change_pin(context: &mut Context, params: Fields) -> Result<Map> {
    let (new_pin, old_hash): (&[u8], &[u8]) = (params.required(NEW_PIN_ENC)?, params.required(PIN_HASH_ENC)?);
    let tag = params.required(PIN_UV_AUTH_PARAM)?;
    let peer = Peer::read(params, context.model)?;
    context.session.pin.check_may_try(context.token)?;
    let secret = peer.agree(context)?;
    secret.verify(&[new_pin, old_hash].concat(), tag)?;
    let old_hash = context.session.pin.try_pin(context.token, &secret, old_hash)?;
    let new_pin = decrypt_pin(&secret, new_pin)?;
    if context.token.settings()?.force_pin_change && Sha256::digest(&new_pin).starts_with(&old_hash) {
        return Err(Status::PinPolicyViolation.into());
    }
    context.token.set_pin(&new_pin)?;
    context.session.pin.auth_token = None;
    Ok(Map::new())
}

fn decrypt_pin(secret: &SharedSecret, encrypted: &[u8]) -> Result<Zeroizing<String>> {
    let padded = secret.decrypt(encrypted).ok_or(Status::PinAuthInvalid)?;
    if padded.len() != PADDED_PIN_SIZE {
        return Err(Status::InvalidParameter.into());
    }
    let text = str::from_utf8(&padded).map_err(|_| Status::PinPolicyViolation)?;
    Ok(Zeroizing::new(text.trim_end_matches('\0').to_owned()))
}

/// getPinToken, from before there were permissions.
fn legacy_token(context: &mut Context, params: Fields) -> Result<Map> {
    let (pin_hash, peer) = (params.required(PIN_HASH_ENC)?, Peer::read(params, context.model)?);
    if params.has(PERMISSIONS) || params.has(RP_ID) {
        return Err(Status::InvalidParameter.into());
    }
    let secret = verify_pin(context, peer, pin_hash, Status::PinInvalid)?;
    let permissions =
        permission::MAKE_CREDENTIAL | permission::GET_ASSERTION | permission::PREVIEW_MANAGEMENT;
    Ok(issue(context, peer, &secret, Grant { permissions, rp_id: None }))
}

fn token_by_pin(context: &mut Context, params: Fields) -> Result<Map> {
    let (pin_hash, permissions) = (params.required(PIN_HASH_ENC)?, params.required(PERMISSIONS)?);
    let (peer, grant) = (Peer::read(params, context.model)?, Grant::new(permissions, params)?);
    let secret = verify_pin(context, peer, pin_hash, Status::PinPolicyViolation)?;
    Ok(issue(context, peer, &secret, grant))
}

fn token_by_uv(context: &mut Context, params: Fields) -> Result<Map> {
    let permissions = params.required(PERMISSIONS)?;
    let (peer, grant) = (Peer::read(params, context.model)?, Grant::new(permissions, params)?);
    let secret = peer.agree(context)?;
    context.request.verify_built_in()?;
    Ok(issue(context, peer, &secret, grant))
}

/// Tries a PIN. While a change is forced, the right one gets the status `must_change`.
fn verify_pin(
    context: &mut Context,
    peer: Peer,
    pin_hash: &[u8],
    must_change: Status,
) -> Result<SharedSecret> {
    context.session.pin.check_may_try(context.token)?;
    let secret = peer.agree(context)?;
    context.session.pin.try_pin(context.token, &secret, pin_hash)?;
    if context.token.settings()?.force_pin_change { Err(must_change.into()) } else { Ok(secret) }
}

fn issue(context: &mut Context, peer: Peer, secret: &SharedSecret, grant: Grant) -> Map {
    if let Some(rp_id) = grant.rp_id {
        context.request.set_application(rp_id);
    }
    let token = AuthToken::new(peer.protocol, grant.permissions, grant.rp_id.map(rp_hash), context.now);
    let encrypted = secret.encrypt(token.key());
    context.session.pin.auth_token = Some(token);
    Map::new().with(reply::TOKEN, encrypted)
}

/// The client's half of the key agreement.
#[derive(Clone, Copy)]
struct Peer<'a> {
    protocol: Protocol,
    key: Fields<'a>,
}

impl<'a> Peer<'a> {
    /// Read this after the other required parameters: a missing one comes before an unknown protocol.
    fn read(params: Fields<'a>, model: &Model) -> Result<Self> {
        let key = params.required(KEY_AGREEMENT)?;
        Ok(Self { key, protocol: Protocol::numbered(params.required(PROTOCOL)?, model)? })
    }

    fn agree(self, context: &Context) -> Result<SharedSecret> {
        context.session.pin.agreement(self.protocol).agree(self.key)
    }
}

/// What a new token is to allow.
struct Grant<'a> {
    permissions: u64,
    rp_id: Option<&'a str>,
}

impl<'a> Grant<'a> {
    fn new(permissions: u64, params: Fields<'a>) -> Result<Self> {
        match permissions {
            0 => Err(Status::InvalidParameter.into()),
            asked if asked & permission::BIO_ENROLLMENT != 0 => Err(Status::UnauthorizedPermission.into()),
            asked => Ok(Self {
                permissions: asked & !permission::PREVIEW_MANAGEMENT,
                rp_id: params.optional(RP_ID)?,
            }),
        }
    }
}
