//! authenticatorGetNextAssertion (CTAP 2.1, section 6.3).

use sk_soft_token::Operation;

use super::context::{Context, Step};
use super::session::{Entries, Listing, Session};
use crate::status::{Result, Status};

/// The rest of a silent probe is silent too.
pub fn operation(session: &Session) -> Operation {
    match session.inherited.as_ref().map(|listing| &listing.entries) {
        Some(Entries::Assertions(question, _)) if !question.present => Operation::Probe,
        _ => Operation::Sign,
    }
}

/// Signs with the next credential. The first assertion's touch stands for this one.
pub fn run(context: &mut Context) -> Result<Step> {
    let mut listing: Listing = context.session.inherited.take().ok_or(Status::NotAllowed)?;
    let Entries::Assertions(question, credentials) = &mut listing.entries else {
        return Err(Status::NotAllowed.into());
    };
    let credential = credentials.pop().ok_or(Status::NotAllowed)?;
    context.request.set_application(&question.rp_id);
    context.request.admit(false)?;
    let answer = question.answer(context.request, &credential)?;
    context.session.leave(listing, context.now);
    Ok(Step::Done(answer))
}
