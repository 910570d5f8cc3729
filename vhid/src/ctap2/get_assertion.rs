//! authenticatorGetAssertion (CTAP 2.1, section 6.2).

use sk_soft_token::{Challenge, Credential, Operation, Request, Token, rp_hash};

use super::hmac_secret::Salts;
use super::verification::{self, Offer};
use super::{Context, Step, entities, get_next_assertion, selection};
use crate::cbor::{Fields, Map};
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
    pub const CREDENTIAL: u8 = 0x01;
    pub const AUTH_DATA: u8 = 0x02;
    pub const SIGNATURE: u8 = 0x03;
    pub const USER: u8 = 0x04;
    pub const NUMBER_OF_CREDENTIALS: u8 = 0x05;
    pub const USER_SELECTED: u8 = 0x06;
    pub const LARGE_BLOB_KEY: u8 = 0x07;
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

    let mut credentials = locate(&context.device.token, &allowed, &rp_id_hash, verified)?;
    let count = credentials.len() as u64;
    let newest = credentials.pop().ok_or(Status::NoCredentials)?;
    context.request.set_credential(&newest);
    // Unless it hears that the user has chosen, a browser shows a list of one that nobody can click.
    let chosen = context.device.config.builtin_uv && present && allowed.is_empty() && count == 1;
    let extensions = params.nested(EXTENSIONS)?;
    let question = Question {
        rp_id: rp_id.to_owned(),
        client_data_hash,
        present,
        verified,
        salts: Salts::read(&context.device.pin, extensions, present)?,
        wants_blob: extensions.optional("credBlob")? == Some(true),
        wants_large_blob_key: entities::wants_large_blob_key(extensions)?,
    };

    context.admit(present, move |context, touch| {
        touch?;
        if present {
            context.device.pin.spend();
        }
        let answer = question.answer(context.request, &newest)?;
        get_next_assertion::keep(context, question, credentials);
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
    let must_verify = present && context.device.token.settings()?.always_uv;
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

/// A checked request, which any of its credentials can answer.
pub struct Question {
    pub rp_id: String,
    pub present: bool,
    client_data_hash: [u8; 32],
    verified: bool,
    salts: Option<Salts>,
    wants_blob: bool,
    wants_large_blob_key: bool,
}

impl Question {
    /// Has `credential` sign, under the faults that are active now.
    pub fn answer(&self, request: &mut Request, credential: &Credential) -> Result<Map> {
        let secrets = self.salts.as_ref().map(|salts| salts.output(&credential.hmac_secret(self.verified)));
        let extensions = Map::new()
            .with_some("hmac-secret", secrets)
            .with_some("credBlob", self.wants_blob.then(|| credential.blob()))
            .into_bytes();
        let flags = verification::user_flags(self.present, self.verified);
        let challenge = Challenge { client_hash: self.client_data_hash, flags, extensions: &extensions };
        let assertion = request.sign(credential, &challenge)?;

        let signer = &assertion.credential;
        // Clients refuse names that come without the UV flag, so a fault that clears it hides them too.
        let shows_names = self.verified && assertion.flags & sk_soft_token::flags::UV != 0;
        let large_blob_key = signer.large_blob_key().filter(|_| self.wants_large_blob_key);
        Ok(Map::new()
            .with(reply::CREDENTIAL, entities::descriptor(signer))
            .with(reply::AUTH_DATA, assertion.auth_data.as_slice())
            .with(reply::SIGNATURE, assertion.signature.to_vec())
            .with_some(
                reply::USER,
                signer.account().map(|account| entities::user(&account.user, shows_names)),
            )
            .with_some(reply::LARGE_BLOB_KEY, large_blob_key.map(Vec::from)))
    }
}
