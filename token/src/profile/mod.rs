//! The kinds of key that a token can be.

mod model;
mod table;

pub use model::{Ctap, Extension, Model};
pub use table::Profile;
