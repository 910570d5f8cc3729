//! authenticatorGetNextAssertion (CTAP 2.1, section 6.3).

use sk_soft_token::{Login, Operation};

use super::context::{Context, Step};
use super::session::{Assertions, Entries, Session};
use crate::status::{Result, Status};

/// The login that this goes on with. The rest of a silent probe is none.
pub fn login(session: &Session) -> Option<&Login> {
    inherited(session).filter(|rest| rest.question.present).map(|rest| &rest.login)
}

/// What it is to the token if it goes on with no login.
pub fn operation(session: &Session) -> Operation {
    if inherited(session).is_some() { Operation::Probe } else { Operation::Sign }
}

fn inherited(session: &Session) -> Option<&Assertions> {
    match &session.inherited.as_ref()?.entries {
        Entries::Assertions(rest) if !rest.credentials.is_empty() => Some(rest),
        _ => None,
    }
}

/// Signs with the next credential. The first assertion's touch stands for this one.
pub fn run(context: &mut Context) -> Result<Step> {
    let mut listing = context.session.inherited.take().ok_or(Status::NotAllowed)?;
    let Entries::Assertions(rest) = &mut listing.entries else {
        return Err(Status::NotAllowed.into());
    };
    let credential = rest.credentials.pop().ok_or(Status::NotAllowed)?;
    context.request.set_application(&rest.question.rp_id);
    context.request.admit(false)?;
    let answer = rest.question.answer(context.request, &credential)?;
    context.session.leave(listing, context.now);
    Ok(Step::Done(answer))
}
