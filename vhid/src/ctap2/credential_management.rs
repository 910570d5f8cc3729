//! authenticatorCredentialManagement (CTAP 2.1, section 6.8), and its prototype, command 0x41.

use std::collections::HashSet;

use sk_soft_token::{Credential, Token};

use super::{Context, Listing, Step, entities};
use crate::cbor::{Fields, Map};
use crate::pin::{AuthToken, Proof, permission};
use crate::status::{Result, Status};

const SUBCOMMAND: u8 = 0x01;
const ARGUMENTS: u8 = 0x02;
const PIN_UV_AUTH_PROTOCOL: u8 = 0x03;
const PIN_UV_AUTH_PARAM: u8 = 0x04;

mod subcommand {
    pub const METADATA: u64 = 0x01;
    pub const FIRST_RP: u64 = 0x02;
    pub const NEXT_RP: u64 = 0x03;
    pub const FIRST_CREDENTIAL: u64 = 0x04;
    pub const NEXT_CREDENTIAL: u64 = 0x05;
    pub const DELETE: u64 = 0x06;
    pub const UPDATE_USER: u64 = 0x07;
}

mod argument {
    pub const RP_ID_HASH: u8 = 0x01;
    pub const CREDENTIAL: u8 = 0x02;
    pub const USER: u8 = 0x03;
}

mod reply {
    pub const EXISTING: u8 = 0x01;
    pub const REMAINING: u8 = 0x02;
    pub const RP: u8 = 0x03;
    pub const RP_ID_HASH: u8 = 0x04;
    pub const TOTAL_RPS: u8 = 0x05;
    pub const USER: u8 = 0x06;
    pub const CREDENTIAL: u8 = 0x07;
    pub const PUBLIC_KEY: u8 = 0x08;
    pub const TOTAL_CREDENTIALS: u8 = 0x09;
    pub const CRED_PROTECT: u8 = 0x0A;
    pub const LARGE_BLOB_KEY: u8 = 0x0B;
}

/// Runs a subcommand of command 0x0A.
pub fn run(context: &mut Context, params: Fields) -> Result<Step> {
    manage(context, params, permission::CREDENTIAL_MANAGEMENT).map(Step::Done)
}

/// Runs a subcommand of command 0x41, which also takes a token from getPinToken.
pub fn run_preview(context: &mut Context, params: Fields) -> Result<Step> {
    manage(context, params, permission::CREDENTIAL_MANAGEMENT | permission::PREVIEW_MANAGEMENT)
        .map(Step::Done)
}

fn manage(context: &mut Context, params: Fields, permissions: u64) -> Result<Map> {
    let token = context.device.token.clone();
    let arguments = params.nested(ARGUMENTS)?;
    match (params.required(SUBCOMMAND)?, context.device.ctap2.inherited.take()) {
        (subcommand::METADATA, _) => {
            authorise(context, params, permissions)?.check_scope(None)?;
            let existing = token.resident_count()?;
            let remaining = context.device.identity().max_resident_keys.saturating_sub(existing);
            Ok(Map::new().with(reply::EXISTING, existing as u64).with(reply::REMAINING, remaining as u64))
        }
        (subcommand::FIRST_RP, _) => {
            authorise(context, params, permissions)?.check_scope(None)?;
            first(context, relying_parties(&token)?, reply::TOTAL_RPS, Listing::RelyingParties)
        }
        (subcommand::FIRST_CREDENTIAL, _) => {
            let auth_token = authorise(context, params, permissions)?;
            let rp_id_hash = arguments.required(argument::RP_ID_HASH)?;
            auth_token.check_scope(Some(&rp_id_hash))?;
            let entries = token.resident_credentials_for(&rp_id_hash)?.iter().map(describe).collect();
            first(context, entries, reply::TOTAL_CREDENTIALS, Listing::Credentials)
        }
        (subcommand::NEXT_RP, Some(Listing::RelyingParties(rest))) => {
            next(context, rest, Listing::RelyingParties)
        }
        (subcommand::NEXT_CREDENTIAL, Some(Listing::Credentials(rest))) => {
            next(context, rest, Listing::Credentials)
        }
        (subcommand::NEXT_RP | subcommand::NEXT_CREDENTIAL, _) => Err(Status::NotAllowed.into()),
        (subcommand::DELETE, _) => {
            token.remove_credential(target(context, params, permissions)?.id())?;
            Ok(Map::new())
        }
        (subcommand::UPDATE_USER, _) => {
            let credential = target(context, params, permissions)?;
            token.update_user(credential.id(), entities::read_user(arguments.required(argument::USER)?)?)?;
            Ok(Map::new())
        }
        _ => Err(Status::InvalidSubcommand.into()),
    }
}

/// The proof covers the subcommand's byte and its arguments. Below 24, a number's CBOR is that byte.
fn authorise<'a>(context: &'a mut Context, params: Fields, permissions: u64) -> Result<&'a mut AuthToken> {
    let proof = Proof::read(params, PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL)?.ok_or(Status::PuatRequired)?;
    let message = [params.raw(SUBCOMMAND), params.raw(ARGUMENTS)].concat();
    context.device.pin.authorise(proof, &message, permissions, context.now)
}

/// The credential that a subcommand names, if the caller may change it.
fn target(context: &mut Context, params: Fields, permissions: u64) -> Result<Credential> {
    let token = context.device.token.clone();
    let auth_token = authorise(context, params, permissions)?;
    let descriptor: Fields = params.nested(ARGUMENTS)?.required(argument::CREDENTIAL)?;
    let credential = token.resident_credential(descriptor.required("id")?)?;
    auth_token.check_scope(Some(credential.rp_hash()))?;
    context.request.set_credential(&credential);
    Ok(credential)
}

type Entries = std::vec::IntoIter<Map>;

fn first(
    context: &mut Context,
    entries: Vec<Map>,
    total_key: u8,
    keep: fn(Entries) -> Listing,
) -> Result<Map> {
    match entries.len() as u64 {
        0 => Err(Status::NoCredentials.into()),
        total => Ok(next(context, entries.into_iter(), keep)?.with(total_key, total)),
    }
}

fn next(context: &mut Context, mut entries: Entries, keep: fn(Entries) -> Listing) -> Result<Map> {
    let entry = entries.next().ok_or(Status::NotAllowed)?;
    context.device.ctap2.listing = Some(keep(entries));
    Ok(entry)
}

/// Each relying party once. Its id is never cut short, as OpenSSH hashes it to find the keys.
fn relying_parties(token: &Token) -> Result<Vec<Map>> {
    let credentials = token.resident_credentials()?;
    let mut seen = HashSet::new();
    let entries = credentials.iter().filter(|it| seen.insert(it.rp_hash())).filter_map(|credential| {
        let account = credential.account()?;
        let rp =
            Map::new().with("id", account.application.as_str()).with_some("name", account.rp_name.as_deref());
        Some(Map::new().with(reply::RP, rp).with(reply::RP_ID_HASH, credential.rp_hash().as_slice()))
    });
    Ok(entries.collect())
}

fn describe(credential: &Credential) -> Map {
    Map::new()
        .with_some(reply::USER, credential.account().map(|account| entities::user(&account.user, true)))
        .with(reply::CREDENTIAL, entities::descriptor(credential))
        .with(reply::PUBLIC_KEY, credential.public_key().to_cose())
        .with(reply::CRED_PROTECT, u8::from(credential.protection()))
        .with_some(reply::LARGE_BLOB_KEY, credential.large_blob_key().map(Vec::from))
}
