//! A credential, its handle, and what it signs.

mod assertion;
pub mod flags;
pub(crate) mod handle;
mod record;
mod registration;
mod traits;

pub use assertion::{Assertion, Challenge};
pub(crate) use assertion::{Draft, Statement};
pub use handle::MAX_BLOB_LEN;
pub(crate) use record::UNREGISTERED;
pub use record::{Account, Credential, Protection, User, rp_hash};
pub(crate) use registration::Announcement;
pub use registration::{Ceremony, Registration};
pub use traits::Traits;
