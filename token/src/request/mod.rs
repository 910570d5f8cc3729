//! What a front asks of the token, and where the faults act.

mod add_key;
mod assertion;
mod attestation;
mod auth_data;
mod claim;
mod client;
mod enrolment;
mod history;
mod login;
mod operation;
mod registration;
mod rules;
mod soundness;
mod ssh;
mod steps;
mod touch;

pub use add_key::{KeyOptions, NewPasskey};
pub use enrolment::{Enrolment, NewCredential};
pub use login::Login;
pub use operation::{Front, Operation};
pub use ssh::{Hops, ssh_session};
pub use steps::Request;
pub use touch::Touch;
