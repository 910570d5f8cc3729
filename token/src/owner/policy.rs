//! What the token can do and will demand, which every front must judge alike.

use super::Token;
use crate::store::Identity;
use crate::{Credential, Ctap, Error, Model, PinState, Result, Settings};

/// The token's model, PIN and settings, as one reading of its folder found them.
pub struct Policy<'a> {
    token: &'a Token,
    identity: Identity,
}

/// What a key does about a request that offers no verification.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Demand {
    /// It goes on without.
    Nothing,
    /// It verifies the user by itself: see [`Request::verify_built_in`](crate::Request::verify_built_in).
    BuiltIn,
    /// It refuses, and wants the PIN.
    Pin,
}

impl Token {
    /// Reads the token once, for all that a request must know before it is admitted.
    pub fn policy(&self) -> Result<Policy<'_>> {
        Ok(Policy { token: self, identity: self.identity()? })
    }
}

impl Policy<'_> {
    /// The token that was read.
    pub fn token(&self) -> &Token {
        self.token
    }

    /// The kind of key that the token is, or poses as.
    pub fn model(&self) -> &Model {
        self.token.model_of(&self.identity)
    }

    /// The stored settings.
    pub fn settings(&self) -> &Settings {
        &self.identity.settings
    }

    /// `None` if the token has no PIN, or poses as a key that takes none.
    pub fn pin(&self) -> Option<PinState> {
        self.identity.pin_state().filter(|_| self.model().takes_pin())
    }

    /// The tries that built-in verification has left. A blocked PIN blocks it too.
    pub fn uv_retries(&self) -> u8 {
        self.identity.uv_retries(self.model())
    }

    /// How many more resident keys fit.
    #[doc(hidden)]
    pub fn room(&self) -> Result<usize> {
        Ok(self.identity.capacity(self.model()).saturating_sub(self.token.resident_count()?))
    }

    /// Whether a PIN or built-in verification is set up.
    pub fn is_protected(&self) -> bool {
        self.model().builtin_uv || self.pin().is_some()
    }

    /// CTAP's alwaysUv, by the settings or by the model.
    pub fn always_uv(&self) -> bool {
        self.settings().always_uv || self.model().always_verifies
    }

    /// alwaysUv spares a signature without presence (CTAP 2.1, section 6.2.2, step 5).
    pub fn demand_to_sign(&self, present: bool) -> Demand {
        match self.model() {
            model if !(model.always_verifies || present && self.always_uv()) => Demand::Nothing,
            model if model.builtin_uv => Demand::BuiltIn,
            _ => Demand::Pin,
        }
    }

    /// A protected key wants verification for a resident key, and before CTAP 2.1 for any.
    pub fn demand_to_enroll(&self, resident: bool) -> Demand {
        match self.demand_to_sign(true) {
            Demand::Nothing if (resident || self.model().ctap < Ctap::V2_1) && self.is_protected() => {
                // Section 6.1.2 refuses both ways, but clients then ask for a PIN that may not exist.
                if self.pin().is_some() { Demand::Pin } else { Demand::BuiltIn }
            }
            demand => demand,
        }
    }

    /// The credential with this id, if it belongs to this application and the model has its algorithm.
    /// See also [`Credential::answers`].
    pub fn credential(&self, id: &[u8], rp_hash: &[u8; 32]) -> Result<Credential> {
        let credential = self.token.find(&self.identity, id, rp_hash)?;
        let unusable = Error::UnknownCredential("the profile lacks its key's algorithm");
        if self.can_use(&credential) { Ok(credential) } else { Err(unusable) }
    }

    /// The first of `ids` that would answer for this application.
    pub fn find_listed(
        &self,
        ids: &[impl AsRef<[u8]>],
        rp_hash: &[u8; 32],
        verified: bool,
    ) -> Result<Option<Credential>> {
        let mut listed = self.listed(ids, rp_hash);
        listed.find(|found| found.as_ref().map_or(true, |it| it.answers(verified, true))).transpose()
    }

    /// The credentials that the token has of `ids` for this application.
    pub fn listed(
        &self,
        ids: impl IntoIterator<Item = impl AsRef<[u8]>>,
        rp_hash: &[u8; 32],
    ) -> impl Iterator<Item = Result<Credential>> {
        let found = ids.into_iter().map(|id| self.credential(id.as_ref(), rp_hash));
        found.filter(|found| !matches!(found, Err(Error::UnknownCredential(_) | Error::WrongApplication)))
    }

    /// The resident keys that would answer a request with no list, oldest first.
    pub fn discover(&self, rp_hash: &[u8; 32], verified: bool) -> Result<Vec<Credential>> {
        let mut credentials = self.token.resident_credentials_for(rp_hash)?;
        let has_any = self.model().max_resident_keys > 0;
        credentials
            .retain(|credential| has_any && self.can_use(credential) && credential.answers(verified, false));
        Ok(credentials)
    }

    fn can_use(&self, credential: &Credential) -> bool {
        self.model().has_algorithm(credential.cose_algorithm())
    }
}
