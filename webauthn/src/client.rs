//! The client, and the steps that both ceremonies take.

use std::thread;
use std::time::{Duration, Instant};

use sk_soft_token::{Credential, Error as TokenError, Front, Operation, Protection, Request, Token, Touch};

use crate::options::{Descriptors, Need, Timeout};
use crate::origin::Origin;
use crate::{Error, Result};

/// A browser at one origin, with the token as its only key and a user who consents to everything.
///
/// Each ceremony leaves one entry in the token's journal, also if the client refuses it.
#[derive(Debug, Clone)]
#[must_use]
pub struct Client {
    pub(crate) token: Token,
    origin: String,
    any_rp_id: bool,
    pub(crate) user: Option<String>,
    pub(crate) algorithm: Option<i64>,
}

impl Client {
    /// A client on a page at `origin`, such as `https://example.org`.
    pub fn new(token: Token, origin: impl Into<String>) -> Self {
        Self { token, origin: origin.into(), any_rp_id: false, user: None, algorithm: None }
    }

    /// Sets whether to skip the rules for the origin and the RP ID, as an app or a related origin does.
    pub fn any_rp_id(self, any_rp_id: bool) -> Self {
        Self { any_rp_id, ..self }
    }

    /// Logs in with the passkey of this user name, display name or user handle, not the newest.
    pub fn user(self, user: impl Into<String>) -> Self {
        Self { user: Some(user.into()), ..self }
    }

    /// Registers with this algorithm, not the first on offer that the key has.
    pub fn algorithm(self, algorithm: i64) -> Self {
        Self { algorithm: Some(algorithm), ..self }
    }

    /// Runs `ceremony` as one request to the token.
    pub(crate) fn perform<T>(
        &self,
        operation: Operation,
        ceremony: impl FnOnce(&mut Request, &Origin) -> Result<T>,
    ) -> Result<T> {
        let mut request = self.token.request(Front::Owner, operation);
        let result =
            Origin::parse(&self.origin, !self.any_rp_id).and_then(|origin| ceremony(&mut request, &origin));
        request.finish(result)
    }

    /// Whether the user is verified, which they are if the options or the key want it.
    pub(crate) fn verify(&self, need: Need, key_insists: bool) -> Result<bool> {
        let pin = self.token.pin_state()?;
        let insists = self.token.settings()?.always_uv || key_insists && pin.is_some();
        let verifies = need.settle(true, "user verification")? || insists;
        if verifies && pin.is_some_and(|pin| pin.retries == 0) {
            return Err(TokenError::PinBlocked.into());
        }
        Ok(verifies)
    }

    /// The credentials of `list` that the token has for this relying party.
    pub(crate) fn listed(&self, list: &Descriptors, rp_hash: &[u8; 32]) -> Result<Vec<Credential>> {
        let found = list.ids().filter_map(|id| match self.token.credential(id, rp_hash) {
            Err(TokenError::UnknownCredential(_) | TokenError::WrongApplication) => None,
            found => Some(found),
        });
        Ok(found.collect::<Result<_, _>>()?)
    }
}

pub(crate) fn may_use(credential: &Credential, verified: bool, listed: bool) -> bool {
    match credential.protection() {
        Protection::UvOptional => true,
        Protection::UvOptionalWithId => verified || listed,
        Protection::UvRequired => verified,
    }
}

/// Asks for the touch, and waits no longer than the options allow.
pub(crate) fn await_touch(request: &mut Request, timeout: Timeout) -> Result<()> {
    const PACE: Duration = Duration::from_millis(5);
    let start = Instant::now();
    request.admit(true)?;
    while let Touch::Waiting { .. } = request.poll_touch()? {
        if let Some(limit) = timeout.limit().filter(|&limit| start.elapsed() >= limit) {
            return Err(Error::NotAllowed(format!(
                "there was no touch within the options' timeout of {limit:?}"
            )));
        }
        thread::sleep(PACE);
    }
    Ok(())
}
