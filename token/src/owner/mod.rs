//! [`Token`], and what its owner can do without a request: no touch is asked for, and no fault acts.

mod device;
mod faults;
mod hold;
mod journal;
mod key_file;
mod keys;
pub mod large_blob;
mod lease;
mod miss;
mod pin;
mod policy;
mod replies;
mod settings;
mod snapshot;
mod token;
mod tree;

pub use hold::FaultHold;
pub use lease::FaultLease;
pub use miss::Miss;
pub use policy::{Demand, Policy};
pub use replies::ReplyWatch;
pub use snapshot::Snapshot;
pub use token::Token;
pub use tree::TreeMark;
