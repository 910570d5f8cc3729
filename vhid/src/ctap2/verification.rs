//! User verification, as the commands that need it share it.

use std::time::Instant;

use sk_soft_token::{Ctap, Demand, Error as TokenError, Model, Policy};

use super::context::{Context, Step};
use crate::cbor::Fields;
use crate::pin::Proof;
use crate::status::{Failure, Result, Status};

/// How a makeCredential or getAssertion offers to verify the user.
#[derive(Clone, Copy)]
pub enum Offer<'a> {
    Nothing,
    BuiltIn,
    Token(Proof<'a>),
}

impl<'a> Offer<'a> {
    /// A proof overrides the option `uv`, which is an error on a device that cannot honour it.
    pub fn read(model: &Model, proof: Option<Proof<'a>>, options: Fields) -> Result<Self> {
        match (proof, options.optional("uv")?) {
            (Some(proof), _) => Ok(Self::Token(proof)),
            (None, Some(true)) if model.builtin_uv => Ok(Self::BuiltIn),
            (None, Some(true)) if model.ctap < Ctap::V2_1 => Err(Status::UnsupportedOption.into()),
            (None, Some(true)) => Err(Status::InvalidOption.into()),
            (None, _) => Ok(Self::Nothing),
        }
    }

    /// The offer, or what takes its place if the key makes a `demand`.
    pub fn meeting(self, demand: Demand, policy: &Policy) -> Result<Self> {
        match (self, demand) {
            (_, Demand::Nothing) => Ok(self),
            (Self::Nothing, Demand::BuiltIn) => Ok(Self::BuiltIn),
            (Self::Token(_) | Self::BuiltIn, _) if policy.is_protected() => Ok(self),
            _ => Err(Status::PuatRequired.into()),
        }
    }

    /// Whether the user is verified. An offer that does not hold is an error.
    pub fn verify(
        self,
        context: &mut Context,
        policy: &Policy,
        permission: u64,
        client_data_hash: &[u8; 32],
        rp_id_hash: &[u8; 32],
    ) -> Result<bool> {
        let pin = &mut context.session.pin;
        match self {
            Self::Nothing => return Ok(false),
            Self::BuiltIn => context.request.verify_built_in().map_err(|error| unverified(error, policy))?,
            // The specification goes on unverified, which would hide the client's mistake.
            Self::Token(_) if !policy.is_protected() => return Err(Status::PinNotSet.into()),
            Self::Token(proof) if context.model.ctap < Ctap::V2_1 => {
                pin.auth_token.as_ref().ok_or(Status::PinAuthInvalid)?.check_key(proof, client_data_hash)?;
            }
            Self::Token(proof) => {
                pin.authorise(proof, client_data_hash, permission, context.now)?.bind(rp_id_hash)?
            }
        }
        Ok(true)
    }

    /// When the token that verified the user expires, if a token did and tokens do.
    pub fn expiry(self, context: &Context) -> Option<Instant> {
        context
            .session
            .pin
            .expiry()
            .filter(|_| matches!(self, Self::Token(_)) && context.model.ctap >= Ctap::V2_1)
    }
}

/// When the option `uv` fails, the client is sent to the PIN if there is one (section 6.2.2, step 6.2.3).
fn unverified(error: TokenError, policy: &Policy) -> Failure {
    let status = match error {
        TokenError::UvFailed { .. } | TokenError::UvBlocked if policy.pin().is_some() => Status::PuatRequired,
        TokenError::UvFailed { .. } => Status::OperationDenied,
        TokenError::UvBlocked => Status::PinBlocked,
        _ => return error.into(),
    };
    Failure::Restated(status, error)
}

impl Context<'_> {
    /// Guards a change to the device, which anyone may make until it is protected or has alwaysUv.
    /// The proof is under the keys that `keys` gives, for the parameter and the protocol.
    pub(super) fn authorise_change(
        &mut self,
        params: Fields,
        keys: (u8, u8),
        message: &[u8],
        permission: u64,
    ) -> Result<()> {
        let policy = self.token.policy()?;
        if policy.is_protected() || policy.always_uv() {
            let proof = Proof::read(params, keys.0, keys.1, self.model)?.ok_or(Status::PuatRequired)?;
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
