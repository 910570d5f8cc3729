//! authenticatorGetAssertion (CTAP 2.1, section 6.2).

use sk_soft_token::{Ctap, Extension, Model, Operation, rp_hash};

use super::context::{Context, Step};
use super::entities::{self, Inputs};
use super::hmac_secret::Salts;
use super::question::Question;
use super::selection;
use super::session::{Assertions, Entries, Listing};
use super::verification::{self, Offer};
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
    let (offer, present) = read_options(context.model, params)?;
    let (policy, rp_id_hash) = (context.token.policy()?, rp_hash(rp_id));
    let offer = offer.meeting(policy.demand_to_sign(present), &policy)?;
    let verified =
        offer.verify(context, &policy, permission::GET_ASSERTION, &client_data_hash, &rp_id_hash)?;
    let authorised_until = offer.expiry(context);

    let mut credentials = match allowed[..] {
        [] => policy.discover(&rp_id_hash, verified)?,
        _ => Vec::from_iter(policy.find_listed(&entities::read_ids(&allowed)?, &rp_id_hash, verified)?),
    };
    let count = credentials.len() as u64;
    let is_modern = context.model.ctap >= Ctap::V2_1;
    let Some(newest) = credentials.pop() else {
        // CTAP 2.0 does not say what it lacks until it has been touched.
        return match present && !is_modern {
            true => context.admit(true, |_, touch| touch.and(Err(Status::NoCredentials.into()))),
            false => Err(Status::NoCredentials.into()),
        };
    };
    context.request.set_credential(&newest);
    // Unless it hears that the user has chosen, a browser shows a list of one that nobody can click.
    let chosen = context.model.builtin_uv && is_modern && present && allowed.is_empty() && count == 1;
    let inputs = Inputs { fields: params.nested(EXTENSIONS)?, model: context.model };
    let salts = inputs.get(Extension::HmacSecret)?;
    let salts =
        salts.map(|input| Salts::read(&context.session.pin, context.model, input, present)).transpose();
    let (wants_blob, wants_large_blob_key) =
        (inputs.asks(Extension::CredBlob)?, inputs.asks_large_blob_key());
    let rp_id = rp_id.to_owned();

    context.admit(present, move |context, touch| {
        touch?;
        if present {
            context.session.pin.spend();
        }
        // Extensions are step 10, so a bad one fails only now.
        let (salts, wants_large_blob_key, several) = (salts?, wants_large_blob_key?, count > 1);
        let question = Question {
            rp_id,
            client_data_hash,
            present,
            verified,
            several,
            salts,
            wants_blob,
            wants_large_blob_key,
        };
        let answer = question.answer(context.request, &newest)?;
        let rest = Assertions { question, login: context.request.login(), credentials };
        context
            .session
            .leave(Listing { entries: Entries::Assertions(Box::new(rest)), authorised_until }, context.now);
        Ok(answer
            .with_some(reply::NUMBER_OF_CREDENTIALS, several.then_some(count))
            .with_some(reply::USER_SELECTED, chosen.then_some(true)))
    })
}

fn wants_presence(params: Fields) -> Result<bool> {
    Ok(params.nested(OPTIONS)?.optional("up")?.unwrap_or(true))
}

/// How the client offers to verify the user, and whether it wants a touch.
fn read_options<'a>(model: &Model, params: Fields<'a>) -> Result<(Offer<'a>, bool)> {
    let proof = Proof::read(params, PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL, model)?;
    let options = params.nested(OPTIONS)?;
    let offer = Offer::read(model, proof, options)?;
    match options.has("rk") {
        true if model.ctap < Ctap::V2_1 => Err(Status::InvalidOption.into()),
        true => Err(Status::UnsupportedOption.into()),
        false => Ok((offer, wants_presence(params)?)),
    }
}
