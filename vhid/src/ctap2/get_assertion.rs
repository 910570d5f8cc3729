//! authenticatorGetAssertion (CTAP 2.1, section 6.2).

use sk_soft_token::{Credential, Operation, Token, rp_hash};

use super::context::{Context, Step};
use super::hmac_secret::Salts;
use super::question::Question;
use super::session::{Entries, Listing};
use super::verification::{self, Offer};
use super::{entities, selection};
use crate::cbor::Fields;
use crate::pin::{Proof, permission};
use crate::status::{Result, Status};

const RP_ID: u8 = 0x01;
const CLIENT_DATA_HASH: u8 = 0x02;
const ALLOW_LIST: u8 = 0x03;
const EXTENSIONS: u8 = 0x04;
const OPTIONS: u8 = 0x05;
const PIN_UV_AUTH_PARAM: u8 = 0x06;
const PIN_UV_AUTH_PROTOCOL: u8 = 0x07;

mod reply {
    pub const NUMBER_OF_CREDENTIALS: u8 = 0x05;
    pub const USER_SELECTED: u8 = 0x06;
}

/// What a request with these parameters is to the token.
pub fn operation(params: Fields) -> Operation {
    if verification::is_touch_probe(params, PIN_UV_AUTH_PARAM) {
        selection::OPERATION
    } else if matches!(wants_presence(params), Ok(false)) {
        Operation::Probe
    } else {
        Operation::Sign
    }
}

/// Checks the request, in the order of section 6.2.2, and signs after the touch.
pub fn run(context: &mut Context, params: Fields) -> Result<Step> {
    let rp_id: &str = params.required(RP_ID)?;
    let client_data_hash: [u8; 32] = params.required(CLIENT_DATA_HASH)?;
    let allowed: Vec<Fields> = params.optional(ALLOW_LIST)?.unwrap_or_default();
    context.request.set_application(rp_id);
    if verification::is_touch_probe(params, PIN_UV_AUTH_PARAM) {
        return verification::answer_touch_probe(context);
    }
    let (offer, present) = read_options(context, params)?;
    let rp_id_hash = rp_hash(rp_id);
    let verified = offer.verify(context, permission::GET_ASSERTION, &client_data_hash, &rp_id_hash)?;
    let authorised_until = offer.expiry(context);

    let mut credentials = locate(context.token, &allowed, &rp_id_hash, verified)?;
    let count = credentials.len() as u64;
    let newest = credentials.pop().ok_or(Status::NoCredentials)?;
    context.request.set_credential(&newest);
    // Unless it hears that the user has chosen, a browser shows a list of one that nobody can click.
    let chosen = context.config.builtin_uv && present && allowed.is_empty() && count == 1;
    let extensions = params.nested(EXTENSIONS)?;
    let question = Question {
        rp_id: rp_id.to_owned(),
        client_data_hash,
        present,
        verified,
        several: count > 1,
        salts: Salts::read(&context.session.pin, extensions, present)?,
        wants_blob: extensions.optional("credBlob")? == Some(true),
        wants_large_blob_key: entities::wants_large_blob_key(extensions)?,
    };

    context.admit(present, move |context, touch| {
        touch?;
        if present {
            context.session.pin.spend();
        }
        let answer = question.answer(context.request, &newest)?;
        let entries = Entries::Assertions(Box::new(question), credentials);
        context.session.leave(Listing { entries, authorised_until }, context.now);
        Ok(answer
            .with_some(reply::NUMBER_OF_CREDENTIALS, (count > 1).then_some(count))
            .with_some(reply::USER_SELECTED, chosen.then_some(true)))
    })
}

fn wants_presence(params: Fields) -> Result<bool> {
    Ok(params.nested(OPTIONS)?.optional("up")?.unwrap_or(true))
}

/// How the user is to be verified, and whether a touch is wanted.
fn read_options<'a>(context: &Context, params: Fields<'a>) -> Result<(Offer<'a>, bool)> {
    let proof = Proof::read(params, PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL)?;
    let options = params.nested(OPTIONS)?;
    let offer = Offer::read(context, proof, options)?;
    if options.has("rk") {
        return Err(Status::UnsupportedOption.into());
    }
    let present = wants_presence(params)?;
    let must_verify = present && context.token.settings()?.always_uv;
    Ok((if must_verify { offer.insist(context)? } else { offer }, present))
}

/// The first usable credential of a list, or without one every usable resident key, oldest first.
fn locate(
    token: &Token,
    allowed: &[Fields],
    rp_id_hash: &[u8; 32],
    verified: bool,
) -> Result<Vec<Credential>> {
    let usable = |credential: &Credential| verification::may_use(credential, verified, !allowed.is_empty());
    if allowed.is_empty() {
        return Ok(token.resident_credentials_for(rp_id_hash)?.into_iter().filter(usable).collect());
    }
    Ok(Vec::from_iter(entities::find_credential(token, &entities::read_ids(allowed)?, rp_id_hash, usable)?))
}
