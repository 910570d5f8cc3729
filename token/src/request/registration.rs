//! Turns an honest registration into the one that the `create:` faults ask for.

use ciborium::Value;

use super::attestation::AttestationLies;
use super::auth_data::{self, AuthDataLies, NEEDS_CTAP2};
use super::claim::{Claim, Told};
use super::{Front, NewCredential};
use crate::attest::spoil;
use crate::credential::Announcement;
use crate::crypto::{KeyKind, Secret};
use crate::damage::key::{KeyDamage, Parts};
use crate::fault::{AlgorithmLie, AttestationLie, AuthDataLie, CredentialDataLie, Effect, NewKeyLie};
use crate::store::{Identity, Locked};
use crate::{
    Ceremony, CoseAlgorithm, Credential, Error, Model, PrivateKey, Registration, Result, Token, Traits, flags,
};

const NONE_BEFORE: &str = "no honest registration came before it";
const NEEDS_ES256: &str = "it needs an ES256 key; add create:alg=es256";

/// The lies of one registration. They are taken before the key is made, since any of them may fail.
pub(super) struct Lies {
    damage: Option<KeyDamage>,
    auth_data: AuthDataLies,
    credential_data: CredentialDataLies,
    attestation: AttestationLies,
}

#[derive(Default)]
struct CredentialDataLies {
    earlier_id: Option<Vec<u8>>,
    off_curve: bool,
    reversed: bool,
}

impl Lies {
    /// Takes the lies of a registration's places, and makes `new` the key that they ask for.
    pub fn take(
        claim: &mut Claim,
        new: &mut NewCredential,
        honest: &Ceremony,
        model: &Model,
        folder: &Locked<'_>,
        token: &Token,
        identity: &Identity,
    ) -> Result<Self> {
        if let Some(fault) = claim.pending().find(|fault| !carries(claim.facts.front, fault.effect)) {
            return Err(Error::untold(fault, NEEDS_CTAP2));
        }
        tell_algorithm(claim, new, model)?;
        tell_new_key(claim, new, token, folder, identity)?;
        let attestation = AttestationLies::take(claim, honest.attestation, new, token.formats)?;
        let flags = honest.flags | flags::AT | new.traits.with(model.traits).flags();
        Ok(Self {
            damage: auth_data::take_damage(claim, token)?,
            auth_data: AuthDataLies::take(claim, flags, |_| Ok(0))?,
            credential_data: CredentialDataLies::take(claim, new.cose_algorithm(), folder)?,
            attestation,
        })
    }

    /// Changes what is said of the new credential.
    pub fn announce(&self, said: &mut Announcement) {
        self.auth_data.apply(&mut said.rp_hash, &mut said.flags, &mut said.counter, &mut said.extensions);
        let lies = &self.credential_data;
        if let Some(id) = &lies.earlier_id {
            said.id.clone_from(id);
        }
        let Value::Map(members) = &mut said.cose_key else { return };
        if let Some((_, Value::Bytes(y))) = members.last_mut().filter(|_| lies.off_curve) {
            spoil(y);
        }
        if lies.reversed {
            members.reverse();
        }
    }

    /// Joins what is `said` with its damage, if there is any.
    pub fn damage(&self, said: &mut Announcement) -> Result<()> {
        let Some(damage) = &self.damage else { return Ok(()) };
        let aaguid = self.attestation.aaguid(said);
        said.damaged_auth_data = Some(damage.apply(&Parts {
            rp_hash: &said.rp_hash,
            flags: said.flags,
            counter: said.counter,
            credential: Some((&aaguid, &said.id, &said.cose_key)),
            extensions: &said.extensions,
        })?);
        Ok(())
    }

    /// Attests what is `said`, and then lies about that.
    pub fn attest(&self, said: Announcement, credential: Credential, honest: &Ceremony) -> Registration {
        let mut made = self.attestation.attest(said, credential, honest);
        made.is_off_curve = self.credential_data.off_curve;
        made
    }
}

/// Whether a reply of `front` can show the effect. U2F's has no flags, counter or format, and OpenSSH
/// builds its own.
fn carries(front: Front, effect: Effect) -> bool {
    let fits_u2f = matches!(
        effect,
        Effect::NewKey(NewKeyLie::NoCounter | NewKeyLie::ZeroX | NewKeyLie::IdLength(..=255))
            | Effect::Attestation(AttestationLie::Forged)
            | Effect::AuthData(AuthDataLie::WrongRp)
    );
    // Any other front reports the provider's own fault as not fired.
    let is_of_provider = matches!(effect, Effect::Provider(_));
    matches!(front, Front::Webauthn | Front::Ctap2) || front == Front::U2f && fits_u2f || is_of_provider
}

fn tell_algorithm(claim: &mut Claim, new: &mut NewCredential, model: &Model) -> Result<()> {
    claim.tell(|lie, fault| {
        let chosen = match lie {
            AlgorithmLie::Named(named) if model.has_algorithm(named) => Ok(named),
            AlgorithmLie::Named(_) => Err("this profile lacks it"),
            AlgorithmLie::NotOffered => {
                let mut listed = model.algorithms.iter().copied();
                listed
                    .find(|it| !new.offered.contains(it))
                    .ok_or("every algorithm of this profile is on offer")
            }
        };
        new.set_algorithm(chosen.map_err(|why| Error::untold(fault, why))?);
        Ok(Told::Yes)
    })
}

fn tell_new_key(
    claim: &mut Claim,
    new: &mut NewCredential,
    token: &Token,
    folder: &Locked<'_>,
    identity: &Identity,
) -> Result<()> {
    claim.tell(|lie, fault| {
        match lie {
            NewKeyLie::Synced => new.traits = Traits::SYNCED,
            NewKeyLie::NoCounter => new.traits.no_counter = true,
            NewKeyLie::IdLength(len) => new.id_len = Some(len),
            NewKeyLie::ZeroX if new.cose_algorithm() != CoseAlgorithm::Es256 => {
                return Err(Error::untold(fault, NEEDS_ES256));
            }
            NewKeyLie::ZeroX => {
                new.import = Some(key_with_zero_x(&identity.secret, folder.read_state()?.keys_made))
            }
            NewKeyLie::DuplicateKey => {
                let last = folder.read_last_registration()?.zip(folder.read_last_rp_hash()?);
                let (id, rp_hash) = last.ok_or_else(|| Error::untold(fault, NONE_BEFORE))?;
                let last = token.find(identity, &id, &rp_hash);
                new.import = Some(last.map_err(|cause| Error::untold(fault, cause))?.key);
            }
        }
        Ok(Told::Yes)
    })
}

impl CredentialDataLies {
    fn take(claim: &mut Claim, algorithm: CoseAlgorithm, folder: &Locked<'_>) -> Result<Self> {
        let mut lies = Self::default();
        claim.tell(|lie, fault| {
            match lie {
                CredentialDataLie::DuplicateId => match folder.read_last_registration()? {
                    None => return Err(Error::untold(fault, NONE_BEFORE)),
                    id => lies.earlier_id = id,
                },
                CredentialDataLie::OffCurve if !algorithm.is_ecdsa() => {
                    return Err(Error::untold(fault, NEEDS_ES256));
                }
                CredentialDataLie::OffCurve => lies.off_curve = true,
                CredentialDataLie::CoseOrder => lies.reversed = true,
            }
            Ok(Told::Yes)
        })?;
        Ok(lies)
    }
}

fn key_with_zero_x(secret: &Secret, serial: u64) -> PrivateKey {
    (0u32..)
        .map(|attempt| {
            KeyKind::Es256.derive(&secret.derive("zero x", &[&serial.to_be_bytes(), &attempt.to_be_bytes()]))
        })
        .find(|key| key.public_key_bytes()[1] == 0)
        .expect("1 key in 256 has one")
}
