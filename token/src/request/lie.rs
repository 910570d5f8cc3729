//! Turns an honest assertion into the one that the faults ask for.

use ciborium::Value;
use sha2::{Digest as _, Sha256};

use super::Front;
use super::claim::Claim;
use crate::credential::{Draft, Statement};
use crate::crypto::{RShape, SShape};
use crate::fault::Effect;
use crate::store::{Identity, State};
use crate::{ClientLie, CoseAlgorithm, Error, Extension, Fault, Result, Token, cbor, flags};

/// Fails if a pending fault cannot show in an assertion with these `flags`, in a reply of `front`.
pub(super) fn check(claim: &Claim, front: Front, flags: u8) -> Result<()> {
    let is_eligible = flags & flags::BE != 0;
    claim.pending().try_for_each(|fault| {
        let why = match fault.effect {
            Effect::ExtensionData | Effect::TrailingBytes
                if matches!(front, Front::Provider | Front::U2f) =>
            {
                "it takes `sk-soft webauthn`, or the device over CTAP2"
            }
            Effect::BeAppears if is_eligible => "this key is eligible for backup",
            Effect::BeVanishes | Effect::BsChanges if !is_eligible => {
                "this key is not eligible for backup, as one made under create:synced is"
            }
            _ => return Ok(()),
        };
        Err(Error::untold(fault, why))
    })
}

/// Applies every pending fault of `claim` to `draft`.
pub(crate) fn tell(draft: &mut Draft, claim: &mut Claim, token: &Token, identity: &Identity, state: &State) {
    if claim.pending().any(|fault| fault.effect == Effect::Replay) {
        let is_replay = |effect| effect == Effect::Replay;
        let is_other_key =
            |effect| matches!(effect, Effect::Client(ClientLie::UnregisteredKey | ClientLie::OtherKey));
        let old = if claim.has_fired(is_other_key) {
            Err("it would undo the client's choice of key")
        } else {
            replayed(draft, token, identity, state)
        };
        match old {
            Ok(old) => {
                *draft = old;
                claim.fire(is_replay);
            }
            Err(why) => claim.skip(is_replay, why),
        }
    }
    match draft.credential.cose_algorithm() {
        CoseAlgorithm::Es256 => {}
        CoseAlgorithm::Ed25519 => claim.skip(Effect::is_shape, "an Ed25519 signature has one shape"),
        _ => claim.skip(Effect::is_shape, "only an ES256 signature can be given a shape"),
    }
    claim.skip(|effect| effect == Effect::UvFailed, "the request has no built-in verification");
    // Before the first honest assertion, the real counter is all that a server can have seen.
    let accepted = state.last_honest.as_ref().map_or(state.counter, |last| last.counter);
    let faults = claim.fire(|_| true);
    let Statement { rp_hash, flags, extensions, .. } = &mut draft.statement;
    warn_of_idle_flags(claim, &faults, *flags);
    alter_auth_data(&faults, rp_hash, flags, extensions);
    for fault in faults {
        if matches!(fault.effect, Effect::CounterBack(_)) && accepted == 0 {
            claim.warn(&fault, "has no earlier counter, and reports 0, as a key without a counter does");
        }
        apply(fault.effect, draft, accepted);
    }
    if let (RShape::Full, Some(Effect::R(usual))) =
        (draft.shape.r, claim.usual_shape.as_ref().map(|fault| fault.effect))
    {
        draft.shape.r = usual;
    }
}

/// The client gets what such a fault promises, but a test that counts on a refusal should know.
pub(super) fn warn_of_idle_flags(claim: &mut Claim, faults: &[Fault], honest: u8) {
    for fault in
        faults.iter().filter(|it| matches!(it.effect, Effect::ClearFlags(bits) if honest & bits == 0))
    {
        claim.warn(fault, "clears a flag that this request does not ask for");
    }
}

/// Applies those of `faults` that act alike at both ceremonies.
pub(super) fn alter_auth_data(
    faults: &[Fault],
    rp_hash: &mut [u8; 32],
    flags: &mut u8,
    extensions: &mut Vec<u8>,
) {
    use flags::{AT, BE, BS, ED};
    let (honest, has) = (*flags, |effect| faults.iter().any(|fault| fault.effect == effect));
    if has(Effect::WrongRp) {
        *rp_hash = Sha256::digest(*rp_hash).into();
    }
    if has(Effect::ExtensionData) {
        add_extension(extensions, honest & AT != 0);
    }
    if has(Effect::EdWithoutData) {
        extensions.clear();
    }
    if has(Effect::TrailingBytes) {
        extensions.extend([0; 4]);
    }
    // A whole byte goes first, so that the others hold wherever they stand in the list.
    let whole = faults.iter().find_map(Fault::fixed_flags).unwrap_or(honest);
    *flags = faults.iter().fold(whole, |flags, fault| match fault.effect {
        Effect::ClearFlags(bits) => flags & !bits,
        Effect::AddFlags(bits) => flags | bits,
        Effect::BsWithoutBe => flags & !BE | BS,
        Effect::BeAppears => flags | BE,
        Effect::BeVanishes => flags & !(BE | BS),
        Effect::BsChanges => flags & !BS | !honest & BS,
        Effect::ExtensionData | Effect::EdWithoutData => flags | ED,
        _ => flags,
    });
}

/// Adds the output that a browser adds at registration, or else credBlob's, whose short name sorts first.
/// If the client has asked for that, it adds one that the key never gives, whose long name sorts last.
fn add_extension(extensions: &mut Vec<u8>, registers: bool) {
    let given = ciborium::from_reader(&extensions[..]).ok().and_then(|it: Value| it.into_map().ok());
    let mut outputs = given.unwrap_or_default();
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
    *extensions = cbor::encode(&Value::Map(outputs));
}

fn apply(effect: Effect, draft: &mut Draft, accepted: u32) {
    match effect {
        Effect::CounterBack(steps) => draft.report_counter(accepted.saturating_sub(steps)),
        Effect::CounterExactly(counter) => draft.report_counter(counter),
        // A short r is a low one too.
        Effect::R(_) if draft.shape.r == RShape::Short => {}
        Effect::R(shape) => draft.shape.r = shape,
        Effect::ShortS => draft.shape.s = SShape::Short,
        Effect::HighS => draft.shape.s = SShape::High,
        Effect::BadSignature => draft.corrupt = true,
        Effect::ZeroSignature => draft.zeroed = true,
        Effect::WrongChallenge => draft.statement.client_hash = Sha256::digest(draft.true_client_hash).into(),
        Effect::WrongKey => draft.signer = draft.credential.key.sibling("wrong key"),
        // Every s is low unless a fault says otherwise.
        Effect::LowS => {}
        // These are for registrations.
        Effect::NewKey(_) | Effect::Vouching(_) => {}
        // These have acted before the draft gets here.
        Effect::WrongRp | Effect::SetFlags(_) | Effect::ClearFlags(_) | Effect::AddFlags(_) => {}
        Effect::BsWithoutBe | Effect::BeAppears | Effect::BeVanishes | Effect::BsChanges => {}
        Effect::ExtensionData | Effect::EdWithoutData | Effect::TrailingBytes => {}
        Effect::Replay | Effect::UvFailed | Effect::Unplugged | Effect::Error(_) | Effect::Client(_) => {}
        Effect::TouchDenied | Effect::TouchTimeout | Effect::TouchDelay(_) | Effect::TouchManual(_) => {}
    }
}

/// Signing is deterministic, so the old statement under the old key gives the old bytes.
fn replayed(draft: &Draft, token: &Token, identity: &Identity, state: &State) -> Result<Draft, &'static str> {
    let last = state.last_honest.as_ref().ok_or("there is no honest assertion to replay")?;
    let credential = token
        .find(identity, &last.key, &last.rp_hash)
        .map_err(|_| "the last honest assertion's key is gone")?;
    if credential.cose_algorithm() != draft.credential.cose_algorithm() {
        return Err("the last honest assertion used another algorithm");
    }
    let mut old = Draft::new(credential, last.clone());
    old.report_counter(last.counter);
    Ok(old)
}
