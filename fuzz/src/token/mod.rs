//! The targets of the token's own parsers.

pub mod faults;
pub mod files;
pub mod handles;
pub mod import;
