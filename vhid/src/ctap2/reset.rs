//! authenticatorReset (CTAP 2.1, section 6.6).

use std::time::Duration;

use super::{Context, State, Step};
use crate::cbor::Map;
use crate::pin::PinSession;
use crate::status::{Result, Status};

/// A reset must be asked for this soon after power-up.
const WINDOW: Duration = Duration::from_secs(10);

/// Wipes the token after a touch.
pub fn run(context: &mut Context) -> Result<Step> {
    if context.now.duration_since(context.device.powered_up) > WINDOW {
        return Err(Status::NotAllowed.into());
    }
    context.admit(true, |context, touch| {
        touch?;
        context.device.token.reset()?;
        context.device.pin = PinSession::default();
        context.device.ctap2 = State::default();
        Ok(Map::new())
    })
}
