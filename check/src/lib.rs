//! `sk-soft check`: runs a login under every lie, and says what the server lets through.
//!
//! ```text
//! plan ─▶ scenario ─▶ driver (command, site, adapter) ─▶ observations ─▶ judge ─▶ report
//! ```
//!
//! A `session` leads the cases through those, and repeats a case until the judge is sure of it.
//!
//! This crate is internal to the `sk-soft` command, and may change in any release.
#![allow(missing_docs)]

pub mod driver;
mod judge;
mod plan;
pub mod report;
mod scenario;
mod session;

pub use driver::command::CHECKED_TOKEN;
pub use judge::Grade;
pub use plan::{Expectation, Name, Wishes};
pub use scenario::SiteSettings;
pub use session::{Settings, check_client, check_command, check_site};
