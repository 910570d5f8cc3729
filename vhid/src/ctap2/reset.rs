//! authenticatorReset (CTAP 2.1, section 6.6).

use std::time::Duration;

use super::context::{Context, Step};
use super::session::Session;
use crate::cbor::Map;
use crate::status::{Result, Status};

/// A reset must be asked for this soon after power-up.
const WINDOW: Duration = Duration::from_secs(10);

/// Wipes the token after a touch.
pub fn run(context: &mut Context) -> Result<Step> {
    if context.now.duration_since(context.session.powered_up) > WINDOW {
        return Err(Status::NotAllowed.into());
    }
    context.admit(true, |context, touch| {
        touch?;
        context.token.reset()?;
        *context.session = Session::new(context.session.powered_up);
        Ok(Map::new())
    })
}
