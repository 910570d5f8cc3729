//! User verification, as the commands that need it share it.

use std::time::Instant;

use sk_soft_token::{Credential, Protection};

use super::context::{Context, Step};
use crate::cbor::Fields;
use crate::pin::Proof;
use crate::status::{Result, Status};

/// How a makeCredential or getAssertion offers to verify the user.
#[derive(Clone, Copy)]
pub enum Offer<'a> {
    Nothing,
    BuiltIn,
    Token(Proof<'a>),
}

impl<'a> Offer<'a> {
    /// A proof overrides the option `uv`, which is an error on a device that cannot honour it.
    pub fn read(context: &Context, proof: Option<Proof<'a>>, options: Fields) -> Result<Self> {
        match (proof, options.optional("uv")?) {
            (Some(proof), _) => Ok(Self::Token(proof)),
            (None, Some(true)) if context.config.builtin_uv => Ok(Self::BuiltIn),
            (None, Some(true)) => Err(Status::InvalidOption.into()),
            (None, _) => Ok(Self::Nothing),
        }
    }

    /// For a request that cannot go on unverified.
    pub fn insist(self, context: &Context) -> Result<Self> {
        match self {
            _ if !context.is_protected()? => Err(Status::PuatRequired.into()),
            Self::Nothing if context.config.builtin_uv => Ok(Self::BuiltIn),
            Self::Nothing => Err(Status::PuatRequired.into()),
            offer => Ok(offer),
        }
    }

    /// Whether the user is verified. An offer that does not hold is an error.
    pub fn verify(
        self,
        context: &mut Context,
        permission: u64,
        client_data_hash: &[u8; 32],
        rp_id_hash: &[u8; 32],
    ) -> Result<bool> {
        match self {
            Self::Nothing => return Ok(false),
            Self::BuiltIn => context.verify_built_in()?,
            Self::Token(_) if !context.is_protected()? => return Err(Status::PinNotSet.into()),
            Self::Token(proof) => {
                context
                    .session
                    .pin
                    .authorise(proof, client_data_hash, permission, context.now)?
                    .bind(rp_id_hash)?;
            }
        }
        Ok(true)
    }

    /// When the token that verified the user expires, if a token did.
    pub fn expiry(self, context: &Context) -> Option<Instant> {
        context.session.pin.expiry().filter(|_| matches!(self, Self::Token(_)))
    }
}

impl Context<'_> {
    /// Whether a PIN or built-in verification is set up.
    pub(super) fn is_protected(&self) -> Result<bool> {
        Ok(self.config.builtin_uv || self.token.pin_state()?.is_some())
    }

    /// The built-in method always knows the user, until the PIN behind it is blocked.
    pub(super) fn verify_built_in(&self) -> Result<()> {
        match self.token.pin_state()? {
            Some(pin) if pin.retries == 0 => Err(Status::UvBlocked.into()),
            _ => Ok(()),
        }
    }

    /// Guards a change to the device, which anyone may make until it is protected or has alwaysUv.
    /// The proof is under the keys that `keys` gives, for the parameter and the protocol.
    pub(super) fn authorise_change(
        &mut self,
        params: Fields,
        keys: (u8, u8),
        message: &[u8],
        permission: u64,
    ) -> Result<()> {
        if self.is_protected()? || self.token.settings()?.always_uv {
            let proof = Proof::read(params, keys.0, keys.1)?.ok_or(Status::PuatRequired)?;
            self.session.pin.authorise(proof, &[&[0xFF; 32], message].concat(), permission, self.now)?;
        }
        Ok(())
    }
}

/// Whether the pinUvAuthParam under `key` is empty: the old way to ask which key the user touches.
pub fn is_touch_probe(params: Fields, key: u8) -> bool {
    matches!(params.optional::<&[u8]>(key), Ok(Some([])))
}

/// Answers that question with an error that says whether there is a PIN.
pub fn answer_touch_probe(context: &mut Context) -> Result<Step> {
    context.admit(true, |context, touch| {
        touch?;
        let has_pin = context.token.pin_state()?.is_some();
        Err(if has_pin { Status::PinInvalid } else { Status::PinNotSet }.into())
    })
}

/// Whether credProtect lets `credential` be used (CTAP 2.1, section 12.1).
pub fn may_use(credential: &Credential, verified: bool, listed: bool) -> bool {
    match credential.protection() {
        Protection::UvOptional => true,
        Protection::UvOptionalWithId => verified || listed,
        Protection::UvRequired => verified,
    }
}
