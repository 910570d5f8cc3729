//! What the four functions do, in safe Rust.

use sha2::{Digest as _, Sha256};
use sk_api::abi;
use sk_soft_token::{
    Account, Algorithm, Assertion, Challenge, Credential, Error, Front, Login, NewCredential, Operation,
    Protection, Request, Token, User, attestation, flags, rp_hash,
};

use crate::failure::Failure;
use crate::login;

/// An option, as the caller passed it.
pub struct Setting<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub required: bool,
}

/// The arguments that every call has.
pub struct Common<'a> {
    /// Empty if there is none.
    pub pin: &'a [u8],
    pub options: Vec<Setting<'a>>,
}

/// The arguments that `sk_enroll` and `sk_sign` share.
pub struct KeyCall<'a> {
    pub algorithm: u32,
    /// The challenge, or the data to sign.
    pub data: &'a [u8],
    pub application: &'a str,
    pub flags: u8,
    pub common: Common<'a>,
}

pub struct Attested {
    pub credential: Credential,
    pub signature: Vec<u8>,
    pub certificate: Vec<u8>,
    pub wrapped_auth_data: Vec<u8>,
}

pub fn api_version() -> Result<u32, Failure> {
    let setting = std::env::var_os("SK_SOFT_API_VERSION").unwrap_or_default();
    let setting = setting.to_string_lossy();
    abi::parse_version(&setting).ok_or_else(|| Failure::Version(setting.into_owned()))
}

/// Runs `call` as one request to the token, so that it is journalled however it ends.
pub fn journalled<T>(
    operation: Operation,
    call: impl FnOnce(&Token, &mut Request) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let token = Token::from_env()?;
    let mut request = token.request(Front::Provider, operation);
    let result = call(&token, &mut request);
    request.finish(result)
}

pub fn enroll(token: &Token, request: &mut Request, call: &KeyCall<'_>) -> Result<Attested, Failure> {
    let mut new = NewCredential::new(call.begin(request)?, rp_hash(call.application));
    let user = User::openssh(call.common.option(b"user"))?;
    if call.has(abi::RESIDENT) {
        new.account = Some(Account { application: call.application.into(), rp_name: None, user });
        new.replace = call.has(abi::FORCE);
    }
    if call.has(abi::USER_VERIFICATION) {
        new.protection = Protection::UvRequired;
    }
    let verified = call.common.verify(token, call.has(abi::USER_VERIFICATION))?;
    // Hardware wants a touch to enrol even a key that will sign without one.
    request.admit(true)?;
    let enrolment = request.enroll(new)?;

    let auth_data = enrolment.auth_data(&attestation::AAGUID, flags::UP | verified, &[]);
    let signature = attestation::sign(&[&auth_data[..], &Sha256::digest(call.data)].concat());
    let mut wrapped_auth_data = Vec::new();
    ciborium::into_writer(&ciborium::Value::Bytes(auth_data), &mut wrapped_auth_data)
        .expect("a Vec takes any write");
    let certificate = attestation::certificate(&attestation::AAGUID);
    Ok(Attested { credential: enrolment.credential, signature, certificate, wrapped_auth_data })
}

pub fn sign(
    token: &Token,
    request: &mut Request,
    call: &KeyCall<'_>,
    handle: &[u8],
) -> Result<Assertion, Failure> {
    if let Some(login) = login::continued(call.data) {
        request.join(login);
    }
    let algorithm = call.begin(request)?;
    let credential = token.credential(handle, &rp_hash(call.application))?;
    request.set_credential(&credential);
    if credential.algorithm() != algorithm {
        return Err(Failure::OtherAlgorithm(credential.algorithm()));
    }
    let must_verify = call.has(abi::USER_VERIFICATION) || credential.protection() == Protection::UvRequired;
    let verified = call.common.verify(token, must_verify)?;
    let touch = call.has(abi::USER_PRESENCE);
    request.admit(touch)?;
    let flags = verified | if touch { flags::UP } else { 0 };
    let challenge = Challenge { client_hash: Sha256::digest(call.data).into(), flags, extensions: &[] };
    let assertion = request.sign(&credential, &challenge)?;
    login::note(request, call.application, call.data);
    Ok(assertion)
}

pub fn list(token: &Token, request: &mut Request, common: &Common<'_>) -> Result<Vec<Credential>, Failure> {
    common.begin(request)?;
    common.verify(token, true)?;
    Ok(request.list()?)
}

impl KeyCall<'_> {
    fn begin(&self, request: &mut Request) -> Result<Algorithm, Failure> {
        request.set_application(self.application);
        let algorithm = match self.algorithm {
            abi::ECDSA => Algorithm::Ecdsa,
            abi::ED25519 => Algorithm::Ed25519,
            other => return Err(Failure::Algorithm(other)),
        };
        self.common.begin(request)?;
        Ok(algorithm)
    }

    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

impl Common<'_> {
    fn begin(&self, request: &mut Request) -> Result<(), Failure> {
        let is_known = |name: &[u8]| matches!(name, b"device" | b"user") || name == Login::OPTION.as_bytes();
        if let Some(unknown) = self.options.iter().find(|option| option.required && !is_known(option.name)) {
            return Err(Failure::Option(String::from_utf8_lossy(unknown.name).into_owned()));
        }
        if let Some(login) = login::described(self.option(Login::OPTION.as_bytes()))? {
            request.join(login);
        }
        Ok(request.check_plugged_in()?)
    }

    fn option(&self, name: &[u8]) -> &[u8] {
        self.options.iter().rfind(|option| option.name == name).map_or(&[], |option| option.value)
    }

    /// The UV flag, or 0. A token with no PIN verifies on demand, like a biometric key. One with a
    /// PIN verifies whenever it is given, as hardware does.
    fn verify(&self, token: &Token, needed: bool) -> Result<u8, Error> {
        let given = !self.pin.is_empty();
        if !needed && !given {
            return Ok(0);
        }
        match token.pin_state()? {
            None => Ok(if needed { flags::UV } else { 0 }),
            Some(_) if given => token.check_pin(self.pin).map(|()| flags::UV),
            Some(_) => Err(Error::PinRequired),
        }
    }
}
