//! Makes what a login sends as its proof: the key's assertion, or the lie that is to take its place.

use openssl::sha::sha256;
use sk_api::abi::{USER_PRESENCE, USER_VERIFICATION};

use super::failure::Failure;
use super::lie::{Cue, Draft, Lie};
use super::signer::{Key, Turn};
use crate::Identity;
use crate::assertion::Challenge;
use crate::extension::Extension;
use crate::sasl::{self, Demand};
use crate::server::Method;

/// A key that is ready to answer a challenge.
pub(super) struct Offer {
    key: Key,
    cue: Cue,
    method: Method,
    replayed: Option<Extension>,
}

/// The client certificate for a fido2tls challenge, if there is to be one.
pub(super) async fn certificate(turn: &mut Turn, challenge: Challenge) -> Result<Option<Identity>, Failure> {
    let offer = Offer::make(turn, Method::Fido2Tls).await?;
    if offer.cue.lies.contains(&Lie::NoCertificate) {
        return Ok(None);
    }
    let value = if offer.cue.lies.contains(&Lie::PlainCertificate) {
        None
    } else {
        let login = offer.answer(turn, challenge, USER_PRESENCE, |challenge| challenge.to_vec()).await?;
        let honest = encode(&login)?;
        let damaged = offer.damage(turn, Draft::Extension(login.assertion, login.challenge)).await?;
        Some(offer.cue.cut(damaged.unwrap_or(honest)))
    };
    let identity = Identity::carrying(value.as_deref()).map_err(Failure::System)?;
    if !offer.cue.lies.contains(&Lie::Damage) {
        return Ok(Some(identity));
    }
    let honest = identity.draft().map_err(Failure::System)?;
    let draft = turn.prompt(|prompter| prompter.damage_certificate(honest)).await?;
    identity.redrafted(draft).map(Some).map_err(Failure::System)
}

impl Offer {
    pub async fn make(turn: &mut Turn, method: Method) -> Result<Self, Failure> {
        let (key, cue) = turn.choose_key(method).await?;
        let replayed = cue.lies.iter().find_map(|lie| match lie {
            Lie::Replay(login) => Some(decode(login)),
            _ => None,
        });
        Ok(Self { replayed: replayed.transpose()?, key, cue, method })
    }

    /// The body of the SASL initial response, with the key that the assertion will be by.
    pub async fn sasl_initial_response(&self, turn: &mut Turn) -> Result<Vec<u8>, Failure> {
        let point = self.replayed.as_ref().map_or(self.key.point, |login| login.assertion.public_key);
        let damaged = self.damage(turn, Draft::SaslInitialResponse(point)).await?;
        Ok(damaged.unwrap_or_else(|| sasl::encode_initial(&point)))
    }

    /// The body of the SASL response to `demand`.
    pub async fn sasl_response(&self, turn: &mut Turn, demand: Demand) -> Result<Vec<u8>, Failure> {
        let flag = |wanted, bit| if wanted { bit } else { 0 };
        let flags = flag(demand.presence, USER_PRESENCE) | flag(demand.verification, USER_VERIFICATION);
        let data = |challenge| Demand { challenge, ..demand }.data();
        let login = self.answer(turn, demand.challenge, flags, data).await?;
        let honest = sasl::encode_response(&login.assertion);
        let damaged = self.damage(turn, Draft::SaslResponse(login.assertion)).await?;
        Ok(self.cue.cut(damaged.unwrap_or(honest)))
    }

    async fn damage(&self, turn: &mut Turn, honest: Draft) -> Result<Option<Vec<u8>>, Failure> {
        if !self.cue.lies.contains(&Lie::Damage) {
            return Ok(None);
        }
        turn.prompt(|prompter| prompter.damage(honest)).await
    }

    /// An assertion, and the challenge that it is for. `data` gives what the key signs for a challenge.
    async fn answer(
        &self,
        turn: &mut Turn,
        mut challenge: Challenge,
        flags: u8,
        data: impl FnOnce(Challenge) -> Vec<u8>,
    ) -> Result<Extension, Failure> {
        if let Some(login) = &self.replayed {
            return Ok(login.clone());
        }
        for lie in &self.cue.lies {
            match lie {
                Lie::OtherChallenge => challenge = sha256(&challenge),
                Lie::ReusedChallenge(login) => challenge = decode(login)?.challenge,
                _ => {}
            }
        }
        let assertion = turn.sign(self.key.clone(), data(challenge), flags).await?;
        let login = Extension { assertion, challenge };
        let (method, record) = (self.method, encode(&login)?);
        turn.prompt(move |prompter| prompter.signed(method, &record)).await?;
        Ok(login)
    }
}

fn encode(login: &Extension) -> Result<Vec<u8>, Failure> {
    login.encode().map_err(|cause| Failure::System(std::io::Error::other(cause)))
}

fn decode(login: &[u8]) -> Result<Extension, Failure> {
    Extension::decode(login)
        .map_err(|cause| Failure::Prompter(format!("the last honest login is damaged: {cause}")))
}
