//! What libpq does before a login: it reads its settings, and connects as they say.

mod dial;
mod encryption;
mod error;
mod host;
mod keyword;
mod name;
mod service;
mod settings;
mod text;
mod trust;

pub(crate) use dial::{Caller, Dialer, Line, Next};
pub(crate) use error::DialError;
pub(crate) use host::Host;
pub use keyword::{Keyword, Purpose};
pub use settings::Settings;
