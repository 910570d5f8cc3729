//! authenticatorCredentialManagement (CTAP 2.1, section 6.8), and its prototype, command 0x41.

use std::collections::HashSet;

use sk_soft_token::{Credential, Token};

use super::context::{Context, Step};
use super::entities;
use super::session::{Entries, Listing};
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

/// Each arm checks in the order of section 6.8: that there is a proof, that nothing is missing, the
/// proof itself, its scope, and last whether there is such a credential.
fn manage(context: &mut Context, params: Fields, permissions: u64) -> Result<Map> {
    let token = context.token;
    match params.required(SUBCOMMAND)? {
        subcommand::METADATA => {
            authorise(context, params, permissions)?.check_scope(None)?;
            let existing = token.resident_count()?;
            let remaining = token.policy()?.room()?;
            Ok(Map::new().with(reply::EXISTING, existing as u64).with(reply::REMAINING, remaining as u64))
        }
        subcommand::FIRST_RP => {
            authorise(context, params, permissions)?.check_scope(None)?;
            first(context, relying_parties(token)?, reply::TOTAL_RPS, Entries::RelyingParties)
        }
        subcommand::FIRST_CREDENTIAL => {
            let rp_id_hash = arguments(params)?.required(argument::RP_ID_HASH)?;
            authorise(context, params, permissions)?.check_scope(Some(&rp_id_hash))?;
            let entries = token.resident_credentials_for(&rp_id_hash)?.iter().map(describe).collect();
            first(context, entries, reply::TOTAL_CREDENTIALS, Entries::Credentials)
        }
        wanted @ (subcommand::NEXT_RP | subcommand::NEXT_CREDENTIAL) => next(context, wanted),
        subcommand::DELETE => {
            token.remove_credential(target(context, params, permissions)?.id())?;
            Ok(Map::new())
        }
        subcommand::UPDATE_USER => {
            let user = entities::read_user(arguments(params)?.required(argument::USER)?)?;
            token.update_user(target(context, params, permissions)?.id(), user)?;
            Ok(Map::new())
        }
        _ => Err(Status::InvalidSubcommand.into()),
    }
}

/// The subcommand's arguments, which are not looked at in a request that has no proof.
fn arguments(params: Fields) -> Result<Fields> {
    if params.has(PIN_UV_AUTH_PARAM) { params.required(ARGUMENTS) } else { Err(Status::PuatRequired.into()) }
}

/// The proof covers the subcommand's byte and its arguments. Below 24, a number's CBOR is that byte.
fn authorise<'a>(context: &'a mut Context, params: Fields, permissions: u64) -> Result<&'a mut AuthToken> {
    let proof = Proof::read(params, PIN_UV_AUTH_PARAM, PIN_UV_AUTH_PROTOCOL, context.model)?
        .ok_or(Status::PuatRequired)?;
    let message = [params.raw(SUBCOMMAND), params.raw(ARGUMENTS)].concat();
    context.session.pin.authorise(proof, &message, permissions, context.now)
}

/// The credential that a subcommand names, if the caller may change it.
fn target(context: &mut Context, params: Fields, permissions: u64) -> Result<Credential> {
    let token = context.token;
    let ids = entities::read_ids(&[arguments(params)?.required(argument::CREDENTIAL)?])?;
    let auth_token = authorise(context, params, permissions)?;
    let credential = token.resident_credential(ids.first().ok_or(Status::NoCredentials)?)?;
    auth_token.check_scope(Some(credential.rp_hash()))?;
    context.request.set_credential(&credential);
    Ok(credential)
}

fn first(
    context: &mut Context,
    entries: Vec<Map>,
    total_key: u8,
    kind: fn(std::vec::IntoIter<Map>) -> Entries,
) -> Result<Map> {
    let total = entries.len() as u64;
    let mut rest = entries.into_iter();
    let entry = rest.next().ok_or(Status::NoCredentials)?;
    let listing = Listing { entries: kind(rest), authorised_until: context.session.pin.expiry() };
    context.session.leave(listing, context.now);
    Ok(entry.with(total_key, total))
}

fn next(context: &mut Context, wanted: u64) -> Result<Map> {
    let mut listing = context.session.inherited.take().ok_or(Status::NotAllowed)?;
    let entry = match (wanted, &mut listing.entries) {
        (subcommand::NEXT_RP, Entries::RelyingParties(rest))
        | (subcommand::NEXT_CREDENTIAL, Entries::Credentials(rest)) => rest.next(),
        _ => None,
    };
    let entry = entry.ok_or(Status::NotAllowed)?;
    context.session.leave(listing, context.now);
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
        .with(reply::PUBLIC_KEY, credential.cose_key())
        .with(reply::CRED_PROTECT, u8::from(credential.protection()))
        .with_some(reply::LARGE_BLOB_KEY, credential.large_blob_key().map(Vec::from))
}
