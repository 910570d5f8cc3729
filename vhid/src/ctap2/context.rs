//! What a command is given, and how it ends or waits.

use std::time::Instant;

use sk_soft_token::{Model, Request, Token};

use super::session::Session;
use crate::cbor::Map;
use crate::status::Result;

/// What a command works with.
pub struct Context<'a> {
    pub token: &'a Token,
    pub model: &'a Model,
    pub session: &'a mut Session,
    pub request: &'a mut Request,
    pub now: Instant,
}

/// The rest of a command, which is told whether the touch came.
pub type AfterTouch = Box<dyn FnOnce(&mut Context, Result<()>) -> Result<Map> + Send>;

/// How far a command got.
pub enum Step {
    /// To the end, with this data.
    Done(Map),
    /// To where its request is admitted, and awaits any touch.
    Touch(AfterTouch),
}

impl Context<'_> {
    /// Lets the token's faults act, asks for a touch if `touch`, and leaves `then` for afterwards.
    pub(super) fn admit(
        &mut self,
        touch: bool,
        then: impl FnOnce(&mut Context, Result<()>) -> Result<Map> + Send + 'static,
    ) -> Result<Step> {
        self.request.admit(touch)?;
        Ok(Step::Touch(Box::new(then)))
    }
}
