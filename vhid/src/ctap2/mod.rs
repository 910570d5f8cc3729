//! CTAP2 commands (CTAP 2.1, section 6), a file each.
//!
//! A command never waits. One that needs a touch returns the rest of itself as a closure.

// What the commands share.
pub mod command;
mod context;
mod entities;
mod hmac_secret;
mod question;
mod session;
mod verification;

// The commands.
mod client_pin;
mod config;
mod credential_management;
mod get_assertion;
mod get_info;
mod get_next_assertion;
mod large_blobs;
mod make_credential;
mod reset;
mod selection;

// Which of them a message is for.
mod call;

pub use self::call::Call;
pub use self::command::GET_INFO;
pub use self::context::{AfterTouch, Context, Step};
pub use self::get_assertion::operation as assertion_operation;
pub use self::get_info::{MAX_ID_LENGTH, MAX_LIST_LENGTH, get_info};
pub use self::session::Session;
