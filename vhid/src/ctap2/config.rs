//! authenticatorConfig (CTAP 2.1, section 6.11).

use super::command::CONFIG;
use super::context::Context;
use crate::cbor::{Fields, Map};
use crate::pin::permission;
use crate::status::{Result, Status};

const SUBCOMMAND: u8 = 0x01;
const ARGUMENTS: u8 = 0x02;
const PIN_UV_AUTH_PROTOCOL: u8 = 0x03;
const PIN_UV_AUTH_PARAM: u8 = 0x04;

const TOGGLE_ALWAYS_UV: u8 = 0x02;
const SET_MIN_PIN_LENGTH: u8 = 0x03;

mod argument {
    pub const NEW_MIN_PIN_LENGTH: u8 = 0x01;
    pub const RP_IDS: u8 = 0x02;
    pub const FORCE_CHANGE_PIN: u8 = 0x03;
}

/// Runs a subcommand.
pub fn run(context: &mut Context, params: Fields) -> Result<Map> {
    match u8::try_from(params.required::<u64>(SUBCOMMAND)?) {
        Ok(TOGGLE_ALWAYS_UV) => toggle_always_uv(context, params)?,
        Ok(SET_MIN_PIN_LENGTH) => set_min_pin_length(context, params)?,
        _ => return Err(Status::InvalidParameter.into()),
    }
    Ok(Map::new())
}

fn authorise(context: &mut Context, params: Fields, subcommand: u8) -> Result<()> {
    let message = [vec![CONFIG, subcommand], params.raw(ARGUMENTS)].concat();
    context.authorise_change(params, (PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL), &message, permission::CONFIG)
}

fn toggle_always_uv(context: &mut Context, params: Fields) -> Result<()> {
    // With no means of verification, nobody could prove the right to switch it off again.
    if context.token.policy()?.is_protected() {
        authorise(context, params, TOGGLE_ALWAYS_UV)?;
    }
    if context.model.always_verifies {
        return Err(Status::OperationDenied.into());
    }
    Ok(context.token.update_settings(|settings| settings.always_uv = !settings.always_uv)?)
}

fn set_min_pin_length(context: &mut Context, params: Fields) -> Result<()> {
    authorise(context, params, SET_MIN_PIN_LENGTH)?;
    let token = context.token;
    let arguments = params.nested(ARGUMENTS)?;
    let current = token.settings()?.min_pin_length;
    let length = arguments.optional::<u64>(argument::NEW_MIN_PIN_LENGTH)?.unwrap_or(current.into());
    let length = u8::try_from(length)
        .ok()
        .filter(|length| (current..=sk_soft_token::MAX_PIN_BYTES as u8).contains(length));
    let length = length.ok_or(Status::PinPolicyViolation)?;
    let force = arguments.optional(argument::FORCE_CHANGE_PIN)? == Some(true);
    let pin = token.pin_state()?;
    if force && pin.is_none() {
        return Err(Status::PinNotSet.into());
    }
    let rp_ids: Vec<&str> = arguments.optional(argument::RP_IDS)?.unwrap_or_default();
    if rp_ids.len() > context.model.max_min_pin_length_rp_ids {
        return Err(Status::KeyStoreFull.into());
    }

    let must_change = force || pin.is_some_and(|pin| pin.length < length);
    token.update_settings(|settings| {
        settings.min_pin_length = length;
        settings.force_pin_change |= must_change;
        if !rp_ids.is_empty() {
            settings.min_pin_length_rp_ids = rp_ids.into_iter().map(str::to_owned).collect();
        }
    })?;
    if must_change {
        context.session.pin.auth_token = None;
    }
    Ok(())
}
