//! authenticatorSelection (CTAP 2.1, section 6.9).

use sk_soft_token::Operation;

use super::context::{Context, Step};
use crate::cbor::Map;
use crate::status::Result;

/// A request for nothing but a touch, by this command or by an older means.
pub const OPERATION: Operation = Operation::Other("select");

/// Succeeds if the user touches this key.
pub fn run(context: &mut Context) -> Result<Step> {
    context.admit(true, |_, touch| touch.map(|()| Map::new()))
}
