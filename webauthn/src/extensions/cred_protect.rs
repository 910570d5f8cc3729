//! credProtect (CTAP 2.1, section 12.1), with the levels that Chromium adds unasked.

use sk_soft_token::{Extension, Model, Protection};

use crate::options::{CreationOptions, Need};
use crate::{Error, Result};

/// The level to ask of the key, for a credential that is `resident` or not.
pub fn level(options: &CreationOptions, model: &Model, resident: bool) -> Result<Option<Protection>> {
    let has_it = model.has(Extension::CredProtect);
    let (inputs, selection) = (&options.extensions, &options.authenticator_selection);
    let asked = match inputs.credential_protection_policy.as_deref() {
        Some("userVerificationOptional") => Some(Protection::UvOptional),
        Some("userVerificationOptionalWithCredentialIDList") => Some(Protection::UvOptionalWithId),
        Some("userVerificationRequired") => Some(Protection::UvRequired),
        _ => None,
    };
    if !has_it && inputs.enforce_credential_protection_policy && asked > Some(Protection::UvOptional) {
        return Err(Error::NotAllowed("the options enforce credProtect, which this key lacks".into()));
    }
    let unasked = match (selection.residence(), selection.verification()) {
        // Level 3 would hide a platform's passkey from a login without verification, which no platform does.
        _ if model.platform && !model.always_verifies => Protection::UvOptionalWithId,
        (Need::Required, Need::Preferred) => Protection::UvRequired,
        _ => Protection::UvOptionalWithId,
    };
    Ok(asked.or(resident.then_some(unasked)).filter(|_| has_it))
}
