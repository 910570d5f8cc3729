//! Tells the lies in authenticator data (WebAuthn Level 3, section 6.1), alike at both ceremonies.

use ciborium::Value;
use sha2::{Digest as _, Sha256};

use super::Front;
use super::claim::{Claim, Told};
use crate::damage::key::KeyDamage;
use crate::fault::AuthDataLie;
use crate::flags::{AT, BE, BS, ED, UP};
use crate::{Error, Extension, Fault, Result, Token, cbor, rp_hash};

pub(super) const NEEDS_CTAP2: &str = "it takes `sk-soft webauthn`, or the device over CTAP2";
const SAME_FLAGS: &str = "a conditional creation has those flags already";

/// What the lies make of authenticator data. They are gathered first, so that their order in the list
/// does not matter, and so that a registration fails before it has made its key.
#[derive(Default)]
pub(super) struct AuthDataLies {
    wrong_rp: bool,
    rp_hash: Option<[u8; 32]>,
    whole_flags: Option<u8>,
    cleared_flags: u8,
    added_flags: u8,
    pub counter: Option<u32>,
    adds_extension: bool,
    adds_unknown_extension: bool,
    drops_extensions: bool,
    trailing_bytes: bool,
    pub adds_credential: bool,
}

impl AuthDataLies {
    /// Takes the lies of this place. `honest` is the flags, and `stored` gives a server's counter.
    pub fn take(claim: &mut Claim, honest: u8, stored: impl Fn(&Fault) -> Result<u32>) -> Result<Self> {
        let (front, mut lies) = (claim.facts.front, Self::default());
        let rp_id = claim.application.clone().ok_or("this request names no RP ID");
        let is_conditional = front == Front::Webauthn && honest & (AT | UP) == AT;
        claim.tell(|lie, fault| {
            let refuse = |why| Err(Error::untold(fault, why));
            match lie {
                AuthDataLie::WrongRp => lies.wrong_rp = true,
                AuthDataLie::ParentRp => match rp_id.as_ref().map(|it| it.split_once('.')) {
                    Ok(Some((_, parent))) => lies.rp_hash = Some(rp_hash(parent)),
                    Ok(None) => return refuse("the RP ID has no parent domain"),
                    Err(why) => return refuse(*why),
                },
                AuthDataLie::SubdomainRp => match &rp_id {
                    Ok(rp_id) => lies.rp_hash = Some(rp_hash(&format!("other.{rp_id}"))),
                    Err(why) => return refuse(*why),
                },
                AuthDataLie::AppIdRp => match &rp_id {
                    Ok(rp_id) => lies.rp_hash = Some(rp_hash(&format!("https://{rp_id}"))),
                    Err(why) => return refuse(*why),
                },
                AuthDataLie::SetFlags(flags) if is_conditional && flags == honest => {
                    return refuse(SAME_FLAGS);
                }
                AuthDataLie::ClearFlags(bits) if is_conditional && honest & bits == 0 => {
                    return refuse(SAME_FLAGS);
                }
                AuthDataLie::SetFlags(flags) => lies.whole_flags = Some(flags),
                AuthDataLie::ClearFlags(bits) => {
                    lies.cleared_flags |= bits;
                    if honest & bits == 0 {
                        return Ok(Told::InVain("clears a flag that this request does not ask for"));
                    }
                }
                AuthDataLie::AddFlags(bits) => lies.added_flags |= bits,
                AuthDataLie::BsWithoutBe => {
                    lies.cleared_flags |= BE;
                    lies.added_flags |= BS;
                }
                AuthDataLie::BeAppears if honest & BE != 0 => {
                    return refuse("this key is eligible for backup");
                }
                AuthDataLie::BeAppears => lies.added_flags |= BE,
                AuthDataLie::BeVanishes | AuthDataLie::BsChanges if honest & BE == 0 => {
                    return refuse("this key is not eligible for backup, as one made under create:synced is");
                }
                AuthDataLie::BeVanishes => lies.cleared_flags |= BE | BS,
                AuthDataLie::BsChanges if honest & BS == 0 => lies.added_flags |= BS,
                AuthDataLie::BsChanges => lies.cleared_flags |= BS,
                AuthDataLie::CounterBack(steps) => {
                    let stored = stored(fault)?;
                    lies.counter = Some(stored.saturating_sub(steps));
                    if stored == 0 {
                        let why = "has no earlier counter, and reports 0, as a key without a counter does";
                        return Ok(Told::InVain(why));
                    }
                }
                AuthDataLie::CounterExactly(counter) => lies.counter = Some(counter),
                AuthDataLie::ExtensionData
                | AuthDataLie::UnknownExtension
                | AuthDataLie::TrailingBytes
                | AuthDataLie::CredentialInLogin
                    if matches!(front, Front::Provider | Front::U2f) =>
                {
                    return refuse(NEEDS_CTAP2);
                }
                AuthDataLie::ExtensionData => {
                    lies.adds_extension = true;
                    lies.added_flags |= ED;
                }
                AuthDataLie::UnknownExtension => {
                    lies.adds_unknown_extension = true;
                    lies.added_flags |= ED;
                }
                AuthDataLie::EdWithoutData => {
                    lies.drops_extensions = true;
                    lies.added_flags |= ED;
                }
                AuthDataLie::TrailingBytes => lies.trailing_bytes = true,
                AuthDataLie::CredentialInLogin => {
                    lies.adds_credential = true;
                    lies.added_flags |= AT;
                }
            }
            Ok(Told::Yes)
        })?;
        Ok(lies)
    }

    pub fn apply(&self, rp_hash: &mut [u8; 32], flags: &mut u8, counter: &mut u32, extensions: &mut Vec<u8>) {
        *rp_hash = self.rp_hash.unwrap_or(*rp_hash);
        if self.wrong_rp {
            *rp_hash = Sha256::digest(*rp_hash).into();
        }
        if self.adds_extension {
            change_outputs(extensions, &|outputs| add_extension(outputs, *flags & AT != 0));
        }
        if self.adds_unknown_extension {
            // Its long name sorts last.
            change_outputs(extensions, &|outputs| outputs.push(("extensionOfTheFuture".into(), true.into())));
        }
        if self.drops_extensions {
            extensions.clear();
        }
        if self.trailing_bytes {
            extensions.extend([0; 4]);
        }
        *flags = self.whole_flags.unwrap_or(*flags) & !self.cleared_flags | self.added_flags;
        *counter = self.counter.unwrap_or(*counter);
    }
}

/// Takes the damage to authenticator data and to the key in it, if there is any.
pub(super) fn take_damage(claim: &mut Claim, token: &Token) -> Result<Option<KeyDamage>> {
    let (auth_data, cose_key) = (claim.take_damage("authData"), claim.take_damage("coseKey"));
    let Some(fault) = auth_data.first().or(cose_key.first()) else { return Ok(None) };
    match token.join_damaged {
        Some(join) if matches!(claim.facts.front, Front::Webauthn | Front::Ctap2) => {
            Ok(Some(KeyDamage { auth_data, cose_key, join }))
        }
        _ => Err(Error::untold(fault, NEEDS_CTAP2)),
    }
}

type Outputs = Vec<(Value, Value)>;

fn change_outputs(extensions: &mut Vec<u8>, change: &dyn Fn(&mut Outputs)) {
    let given = ciborium::from_reader(&extensions[..]).ok().and_then(|it: Value| it.into_map().ok());
    let mut outputs = given.unwrap_or_default();
    change(&mut outputs);
    *extensions = cbor::encode(&Value::Map(outputs));
}

/// Adds the output that a browser adds at registration, or else credBlob's, whose short name sorts first.
/// If the client has asked for that, it adds one that the key never gives, whose long name sorts last.
fn add_extension(outputs: &mut Outputs, registers: bool) {
    let (extension, value) = match registers {
        true if outputs.is_empty() => (Extension::CredProtect, 1.into()),
        true => (Extension::CredBlob, true.into()),
        false => (Extension::CredBlob, Value::Bytes(Vec::new())),
    };
    if outputs.iter().any(|(name, _)| name.as_text() == Some(extension.name())) {
        outputs.push(("thirdPartyPayment".into(), false.into()));
    } else {
        outputs.insert(0, (extension.name().into(), value));
    }
}
