//! Turns an honest assertion into the one that the faults ask for.

use sha2::{Digest as _, Sha256};

use super::claim::Claim;
use crate::credential::Draft;
use crate::crypto::{RShape, SShape};
use crate::fault::Effect;
use crate::store::{Identity, State};
use crate::{CoseAlgorithm, Token};

/// Applies every pending fault of `claim` to `draft`.
pub(crate) fn tell(draft: &mut Draft, claim: &mut Claim, token: &Token, identity: &Identity, state: &State) {
    if claim.pending().any(|fault| fault.effect == Effect::Replay) {
        let is_replay = |effect| effect == Effect::Replay;
        match replayed(draft, token, identity, state) {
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
    // A whole byte goes first, so that `no-up` and `no-uv` hold wherever they stand in the list.
    let mut faults = claim.fire(|effect| matches!(effect, Effect::SetFlags(_)));
    faults.extend(claim.fire(|_| true));
    let honest_flags = draft.statement.flags;
    for fault in faults {
        // The client gets what these promise, but a test that counts on a refusal should know.
        match fault.effect {
            Effect::ClearFlags(flags) if honest_flags & flags == 0 => {
                claim.warn(&fault, "clears a flag that this request does not ask for");
            }
            Effect::CounterBack(_) if accepted == 0 => {
                claim.warn(&fault, "has no earlier counter, and reports 0, as a key without a counter does");
            }
            _ => {}
        }
        apply(fault.effect, draft, accepted);
    }
    if let (RShape::Full, Some(Effect::R(usual))) =
        (draft.shape.r, claim.usual_shape.as_ref().map(|fault| fault.effect))
    {
        draft.shape.r = usual;
    }
}

/// Each arm gives the same draft if it runs twice, so a repeated fault does not undo itself.
fn apply(effect: Effect, draft: &mut Draft, accepted: u32) {
    match effect {
        Effect::SetFlags(flags) => draft.statement.flags = flags,
        Effect::ClearFlags(flags) => draft.statement.flags &= !flags,
        Effect::CounterBack(steps) => draft.report_counter(accepted.saturating_sub(steps)),
        Effect::CounterExactly(counter) => draft.report_counter(counter),
        // A short r is a low one too.
        Effect::R(_) if draft.shape.r == RShape::Short => {}
        Effect::R(shape) => draft.shape.r = shape,
        Effect::ShortS => draft.shape.s = SShape::Short,
        Effect::HighS => draft.shape.s = SShape::High,
        Effect::BadSignature => draft.corrupt = true,
        Effect::ZeroSignature => draft.zeroed = true,
        Effect::WrongRp => draft.statement.rp_hash = Sha256::digest(draft.credential.rp_hash()).into(),
        Effect::WrongChallenge => draft.statement.client_hash = Sha256::digest(draft.true_client_hash).into(),
        Effect::WrongKey => draft.signer = draft.credential.key.sibling("wrong key"),
        // Every s is low unless a fault says otherwise.
        Effect::LowS => {}
        // These have acted before the draft gets here.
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
