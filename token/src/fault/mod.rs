//! Faults: how they are written, and what each one means. `request` is where they act.

mod catalogue;
mod client;
mod effect;
mod grammar;
mod kind;
mod stored;
mod trial;

pub use client::{Client, ClientLie};
pub(crate) use effect::Effect;
pub use effect::TOUCH_TIMEOUT;
pub use grammar::Fault;
pub use kind::FaultKind;
pub use stored::StoredFault;
pub use trial::{Step, Trial};
