//! `fido2tls.pg_role_pubkeys`: which keys a role has, and the highest counter of each.

mod admin;
mod ledger;
mod link;

pub use admin::{KeyTable, Registration};
pub(crate) use ledger::{Ledger, Moment, Standing};

use self::link::{Link, Row, Trouble};
use crate::Upstream;

/// What a server has beside the key table.
#[derive(Clone, Copy)]
struct Extras {
    /// `fido2tls.skipped_counters`, and the right to use it.
    skipped_counters: bool,
    /// The patch's own `pg_catalog.pg_role_pubkeys`.
    catalogue: bool,
}

async fn connect_and_create(upstream: &Upstream) -> Result<(Link, Extras), Trouble> {
    let link = Link::connect(upstream).await?;
    let rows = link.run(include_str!("create.sql"), &[]).await?;
    let row = Row::only(&rows)?;
    Ok((link, Extras { skipped_counters: row.is_true(0), catalogue: row.is_true(1) }))
}
