//! Faults: how they are written, and what each one means. `request` is where they act.

mod catalogue;
mod effect;
mod grammar;
mod stored;

pub use catalogue::FaultKind;
pub(crate) use effect::Effect;
pub use effect::TOUCH_TIMEOUT;
pub use grammar::Fault;
pub use stored::StoredFault;
