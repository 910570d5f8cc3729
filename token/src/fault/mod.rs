//! Faults: how they are written, and what each one means. `request` is where they act.

mod catalogue;
mod client;
mod client_trial;
pub mod device;
mod effect;
mod grammar;
mod kind;
pub mod place;
pub mod provider;
pub mod server;
mod step;
mod stored;
mod trial;
mod when;

pub use client::{Client, ClientLie};
pub use client_trial::{ClientTrial, Conduct};
pub use effect::TOUCH_TIMEOUT;
pub(crate) use effect::{
    AlgorithmLie, AttestationLie, AuthDataLie, CredentialDataLie, Effect, NewKeyLie, ShapeLie, SignatureLie,
    StatementLie, Stop, TouchFault,
};
pub use grammar::Fault;
pub use kind::FaultKind;
pub use step::Step;
pub use stored::StoredFault;
pub use trial::{Premise, Trial};
pub use when::When;
