//! authenticatorGetNextAssertion (CTAP 2.1, section 6.3).

use std::time::{Duration, Instant};

use sk_soft_token::{Credential, Operation};

use super::get_assertion::Question;
use super::{Context, Listing, State, Step};
use crate::status::{Result, Status};

/// The longest pause between one assertion and the call for the next.
const PATIENCE: Duration = Duration::from_secs(30);

/// The credentials that have yet to answer a getAssertion, oldest first.
pub struct Remaining {
    question: Question,
    credentials: Vec<Credential>,
    expires: Instant,
}

/// Lets the next command have `credentials` answer `question`.
pub fn keep(context: &mut Context, question: Question, credentials: Vec<Credential>) {
    if !credentials.is_empty() {
        let remaining = Remaining { question, credentials, expires: context.now + PATIENCE };
        context.device.ctap2.listing = Some(Listing::Assertions(Box::new(remaining)));
    }
}

/// The rest of a silent probe is silent too.
pub fn operation(state: &State) -> Operation {
    match &state.inherited {
        Some(Listing::Assertions(remaining)) if !remaining.question.present => Operation::Probe,
        _ => Operation::Sign,
    }
}

/// Signs with the next credential. The first assertion's touch stands for this one.
pub fn run(context: &mut Context) -> Result<Step> {
    let Remaining { question, mut credentials, .. } = match context.device.ctap2.inherited.take() {
        Some(Listing::Assertions(remaining)) if context.now <= remaining.expires => *remaining,
        _ => return Err(Status::NotAllowed.into()),
    };
    let credential = credentials.pop().ok_or(Status::NotAllowed)?;
    context.request.set_application(&question.rp_id);
    context.request.admit(false)?;
    let answer = question.answer(context.request, &credential)?;
    keep(context, question, credentials);
    Ok(Step::Done(answer))
}
