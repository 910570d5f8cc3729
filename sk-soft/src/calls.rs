//! What the four functions do, in safe Rust.

use sha2::{Digest as _, Sha256};
use sk_api::abi;
use sk_soft_token::attestation::Attestation;
use sk_soft_token::{
    Account, Ceremony, Challenge, Ctap, Front, Hops, NewCredential, Operation, Policy, Protection, Request,
    Token, User, environment, flags, rp_hash,
};

use crate::arguments::{Common, KeyCall};
use crate::failure::Failure;
use crate::response::{Item, Response};
use crate::{login, manner};

pub fn api_version() -> Result<u32, Failure> {
    let setting = std::env::var_os("SK_SOFT_API_VERSION").unwrap_or_default();
    let setting = setting.to_string_lossy();
    abi::parse_version(&setting).ok_or_else(|| Failure::Version(setting.into_owned()))
}

/// Runs `call` as one request to the token, so that it is journalled however it ends.
pub fn journalled<T>(
    operation: Operation,
    call: impl FnOnce(&Policy<'_>, &mut Request) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let token = Token::from_env()?;
    let mut request = token.request(Front::Provider, operation);
    let result = token.policy().map_err(Failure::from).and_then(|policy| {
        call(&policy, &mut request).map_err(|failure| manner::of(&policy).restate(&policy, failure))
    });
    let handed_on = login::hand_on(&request).map_err(Failure::from);
    request.finish(handed_on.and(result))
}

pub fn enroll(policy: &Policy<'_>, request: &mut Request, call: &KeyCall<'_>) -> Result<Response, Failure> {
    let mut new = NewCredential::of(call.begin(request)?, rp_hash(call.application));
    let user = User::openssh(call.common.option(b"user"))?;
    if call.has(abi::RESIDENT) {
        new.account = Some(Account { application: call.application.into(), rp_name: None, user });
        new.replace = call.has(abi::FORCE);
    }
    if call.has(abi::USER_VERIFICATION) {
        new.protection = Protection::UvRequired;
    }
    let manner = manner::of(policy);
    let verified = manner.prepare_enrolment(policy, request, call, &mut new)?;
    // Hardware wants a touch to enrol even a key that will sign without one.
    request.admit(true)?;
    fail_if_told(request)?;
    // OpenSSH's reply has no room for a format's name, so its readers know only these two.
    let attestation =
        if policy.model().ctap == Ctap::V1 { Attestation::FidoU2f } else { Attestation::Packed };
    let client_hash = Sha256::digest(call.data).into();
    let ceremony = Ceremony { client_hash, flags: flags::of_user(true, verified), attestation };
    let made = request.register(new, &ceremony, |credential| manner.extension_outputs(credential))?;
    Response::new(vec![Item::enrolled(&made, call.flags)], request)
}

pub fn sign(
    policy: &Policy<'_>,
    request: &mut Request,
    call: &KeyCall<'_>,
    handle: &[u8],
) -> Result<Response, Failure> {
    if let Some(login) = login::continued(call.data) {
        request.join(login);
    }
    request.set_ssh_data(call.data, environment::hops_file().map(Hops).as_ref())?;
    let algorithm = call.begin(request)?;
    let manner = manner::of(policy);
    let (credential, verified) = manner.prepare_signature(policy, request, call, handle, algorithm)?;
    let touch = call.has(abi::USER_PRESENCE);
    request.admit(touch)?;
    fail_if_told(request)?;
    let flags = flags::of_user(touch, verified);
    let challenge = Challenge { client_hash: Sha256::digest(call.data).into(), flags, extensions: &[] };
    let assertion = request.sign(&credential, &challenge)?;
    manner.check_flags(assertion.flags)?;
    let response = Response::new(vec![Item::signed(&assertion)], request)?;
    login::note(request, call.application, call.data);
    Ok(response)
}

pub fn list(policy: &Policy<'_>, request: &mut Request, common: &Common<'_>) -> Result<Response, Failure> {
    common.begin(request)?;
    let keys = manner::of(policy).list(policy, request, common.pin())?;
    fail_if_told(request)?;
    Response::new(keys.iter().filter_map(Item::listed).collect::<Result<_, _>>()?, request)
}

/// The caller gets the fault's very code, whatever the manner would make of it.
fn fail_if_told(request: &mut Request) -> Result<(), Failure> {
    match request.take_provider_error()? {
        Some(code) => Err(Failure::Restated(code, Box::new(Failure::Refused("a fault fails this call")))),
        None => Ok(()),
    }
}
