//! prf (WebAuthn Level 3, section 10.1.4), on top of the key's hmac-secret.

use ciborium::Value;
use sha2::{Digest as _, Sha256};
use sk_soft_token::Credential;

use super::forbid;
use crate::options::{Descriptors, PrfInputs};
use crate::{Bytes, Error, PrfValues, Result};

/// `allowed` is the allow list of a login, and `None` at registration.
pub fn check(inputs: Option<&PrfInputs>, allowed: Option<&Descriptors>) -> Result<()> {
    let Some(by_id) = inputs.and_then(|inputs| inputs.eval_by_credential.as_ref()) else { return Ok(()) };
    let Some(allowed) = allowed else { return forbid(true, "prf.evalByCredential is for logins only") };
    forbid(!by_id.is_empty() && allowed.is_empty(), "prf.evalByCredential needs an allow list")?;
    let is_allowed = |name: &str| Bytes::decode(name).is_some_and(|id| allowed.ids().any(|it| *it == id));
    match by_id.keys().find(|name| !is_allowed(name)) {
        Some(name) => {
            Err(Error::Syntax(format!("prf.evalByCredential names {name:?}, which is not in the allow list")))
        }
        None => Ok(()),
    }
}

/// The inputs for the credential `id`.
pub fn inputs_for<'a>(inputs: Option<&'a PrfInputs>, id: &[u8]) -> Option<&'a PrfValues> {
    let inputs = inputs?;
    let mut by_id = inputs.eval_by_credential.iter().flatten();
    let own = by_id.find(|(name, _)| Bytes::decode(name).is_some_and(|named| *named == *id));
    own.map(|(_, values)| values).or(inputs.eval.as_ref())
}

pub fn evaluate(credential: &Credential, verified: bool, inputs: &PrfValues) -> PrfValues {
    let value = |input: &Bytes| {
        let salt = Sha256::new().chain_update(b"WebAuthn PRF\0").chain_update(&**input).finalize();
        Bytes(credential.hmac_output(verified, &salt.into()).into())
    };
    PrfValues { first: value(&inputs.first), second: inputs.second.as_ref().map(value) }
}

/// What the authenticator data holds of the values. A key encrypts them for its client, and a server
/// sees only noise. This client needs no such channel, so this is noise of the same length.
pub fn ciphertext(inputs: &PrfValues, client_hash: &[u8; 32]) -> Value {
    const IV_LEN: usize = 16;
    let len = IV_LEN + 32 * (1 + usize::from(inputs.second.is_some()));
    let noise =
        (0u8..).flat_map(|block| Sha256::new().chain_update(client_hash).chain_update([block]).finalize());
    Value::Bytes(noise.take(len).collect())
}
