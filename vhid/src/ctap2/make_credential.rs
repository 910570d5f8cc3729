//! authenticatorMakeCredential (CTAP 2.1, section 6.1).

use sk_soft_token::{
    Account, Algorithm, Credential, MAX_BLOB_LEN, NewCredential, Operation, Protection, Settings,
    attestation, rp_hash,
};

use super::context::{Context, Step};
use super::verification::{self, Offer};
use super::{entities, selection};
use crate::Attestation;
use crate::cbor::{Fields, Map, array};
use crate::pin::{Proof, permission};
use crate::status::{Result, Status};

const CLIENT_DATA_HASH: u8 = 0x01;
const RP: u8 = 0x02;
const USER: u8 = 0x03;
const PUB_KEY_CRED_PARAMS: u8 = 0x04;
const EXCLUDE_LIST: u8 = 0x05;
const EXTENSIONS: u8 = 0x06;
const OPTIONS: u8 = 0x07;
const PIN_UV_AUTH_PARAM: u8 = 0x08;
const PIN_UV_AUTH_PROTOCOL: u8 = 0x09;
const ENTERPRISE_ATTESTATION: u8 = 0x0A;

mod reply {
    pub const FORMAT: u8 = 0x01;
    pub const AUTH_DATA: u8 = 0x02;
    pub const STATEMENT: u8 = 0x03;
    pub const LARGE_BLOB_KEY: u8 = 0x05;
}

/// What a request with these parameters is to the token.
pub fn operation(params: Fields) -> Operation {
    if verification::is_touch_probe(params, PIN_UV_AUTH_PARAM) {
        selection::OPERATION
    } else {
        Operation::Enroll
    }
}

/// Checks the request, in the order of section 6.1.2, and makes the credential after the touch.
pub fn run(context: &mut Context, params: Fields) -> Result<Step> {
    let client_data_hash: [u8; 32] = params.required(CLIENT_DATA_HASH)?;
    let account = read_account(params)?;
    let algorithms: Vec<Fields> = params.required(PUB_KEY_CRED_PARAMS)?;
    let excluded = entities::read_ids(&params.optional::<Vec<_>>(EXCLUDE_LIST)?.unwrap_or_default())?;
    context.request.set_application(&account.application);
    if verification::is_touch_probe(params, PIN_UV_AUTH_PARAM) {
        return verification::answer_touch_probe(context);
    }
    let proof = Proof::read(params, PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL)?;
    let mut new = NewCredential::new(choose_algorithm(&algorithms)?, rp_hash(&account.application));
    let settings = context.token.settings()?;
    let (offer, resident) = read_options(context, params.nested(OPTIONS)?, proof, &settings)?;
    if params.has(ENTERPRISE_ATTESTATION) {
        return Err(Status::InvalidParameter.into());
    }
    let verified = offer.verify(context, permission::MAKE_CREDENTIAL, &client_data_hash, &new.rp_hash)?;

    let usable = |credential: &Credential| verification::may_use(credential, verified, true);
    if entities::find_credential(context.token, &excluded, &new.rp_hash, usable)?.is_some() {
        // The wait keeps a page from learning unnoticed which credentials are here.
        return context.admit(true, |_, _| Err(Status::CredentialExcluded.into()));
    }
    let min_pin_length =
        settings.min_pin_length_rp_ids.contains(&account.application).then_some(settings.min_pin_length);
    new.account = resident.then_some(account);
    new.replace = true;
    let extensions = apply_extensions(params.nested(EXTENSIONS)?, &mut new, min_pin_length)?.into_bytes();

    context.admit(true, move |context, touch| {
        touch?;
        context.session.pin.spend();
        check_room(context, &new)?;
        let enrolment = context.request.enroll(new)?;
        let flags = entities::user_flags(true, verified);
        let auth_data = enrolment.auth_data(&context.config.profile.identity().aaguid, flags, &extensions);
        Ok(attest(context, &enrolment.credential, auth_data, &client_data_hash))
    })
}

fn read_account(params: Fields) -> Result<Account> {
    let rp: Fields = params.required(RP)?;
    Ok(Account {
        application: rp.required::<&str>("id")?.to_owned(),
        rp_name: entities::read_name(rp, "name")?,
        user: entities::read_user(params.required(USER)?)?,
    })
}

/// The first algorithm in the client's order that the token has. Every entry must be well formed.
fn choose_algorithm(offered: &[Fields]) -> Result<Algorithm> {
    let mut chosen = None;
    for entry in offered {
        let (kind, number): (&str, i128) = (entry.required("type")?, entry.required("alg")?);
        let known =
            entities::ALGORITHMS.into_iter().find(|&it| number == entities::cose_algorithm(it).into());
        chosen = chosen.or(known.filter(|_| kind == entities::PUBLIC_KEY));
    }
    Ok(chosen.ok_or(Status::UnsupportedAlgorithm)?)
}

/// How the user is to be verified, and whether the credential is to be resident.
fn read_options<'a>(
    context: &Context,
    options: Fields,
    proof: Option<Proof<'a>>,
    settings: &Settings,
) -> Result<(Offer<'a>, bool)> {
    let offer = Offer::read(context, proof, options)?;
    let resident = options.optional("rk")?.unwrap_or(false);
    if options.optional("up")? == Some(false) {
        return Err(Status::InvalidOption.into());
    }
    let offer = match offer {
        _ if settings.always_uv => offer.insist(context)?,
        Offer::Nothing if resident && context.token.pin_state()?.is_some() => {
            return Err(Status::PuatRequired.into());
        }
        // The specification refuses here too, but clients would then ask for a PIN that does not exist.
        Offer::Nothing if resident && context.config.builtin_uv => Offer::BuiltIn,
        _ => offer,
    };
    Ok((offer, resident))
}

/// Puts the extensions' inputs into `new`, and returns their outputs. `min_pin_length` is there if
/// this relying party may know it.
fn apply_extensions(inputs: Fields, new: &mut NewCredential, min_pin_length: Option<u8>) -> Result<Map> {
    let level: Option<u64> = inputs.optional("credProtect")?;
    if let Some(level) = level {
        let protection = u8::try_from(level).ok().and_then(|level| Protection::try_from(level).ok());
        new.protection = protection.ok_or(Status::InvalidParameter)?;
    }
    let blob: Option<&[u8]> = inputs.optional("credBlob")?;
    let stored_blob = blob.filter(|blob| blob.len() <= MAX_BLOB_LEN);
    new.blob = stored_blob.unwrap_or_default().to_vec();
    new.large_blob_key = entities::wants_large_blob_key(inputs)?;
    if new.large_blob_key && new.account.is_none() {
        return Err(Status::InvalidOption.into());
    }
    let is_asked = |name| inputs.optional(name).map(|asked| asked == Some(true));
    Ok(Map::new()
        .with_some("credProtect", level)
        .with_some("credBlob", blob.map(|_| stored_blob.is_some()))
        .with_some("hmac-secret", is_asked("hmac-secret")?.then_some(true))
        .with_some("minPinLength", is_asked("minPinLength")?.then_some(min_pin_length).flatten()))
}

/// A full token still takes a resident key that replaces another.
fn check_room(context: &Context, new: &NewCredential) -> Result<()> {
    let Some(account) = &new.account else { return Ok(()) };
    if context.token.resident_count()? < context.config.profile.identity().max_resident_keys {
        return Ok(());
    }
    let siblings = context.token.resident_credentials_for(&new.rp_hash)?;
    let replaces = siblings.iter().filter_map(Credential::account).any(|old| old.user.id == account.user.id);
    if replaces { Ok(()) } else { Err(Status::KeyStoreFull.into()) }
}

fn attest(context: &Context, credential: &Credential, auth_data: Vec<u8>, client_data_hash: &[u8]) -> Map {
    let message = [&auth_data, client_data_hash].concat();
    let (format, statement) = match context.config.attestation {
        Attestation::Packed => {
            let signed = Map::new().with("alg", entities::ES256).with("sig", attestation::sign(&message));
            (
                "packed",
                signed.with(
                    "x5c",
                    array([attestation::certificate(&context.config.profile.identity().aaguid)]),
                ),
            )
        }
        Attestation::SelfSigned => {
            let statement = Map::new().with("alg", entities::cose_algorithm(credential.algorithm()));
            ("packed", statement.with("sig", credential.self_attest(&message).to_vec()))
        }
        Attestation::None => ("none", Map::new()),
    };
    Map::new()
        .with(reply::FORMAT, format)
        .with(reply::AUTH_DATA, auth_data)
        .with(reply::STATEMENT, statement)
        .with_some(reply::LARGE_BLOB_KEY, credential.large_blob_key().map(Vec::from))
}
