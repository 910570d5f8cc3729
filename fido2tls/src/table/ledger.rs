//! The server end's use of the key table: one prepared statement for each login.

use std::sync::Arc;

use tokio::sync::Mutex;
use tokio_postgres::error::Severity;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Statement};

use super::{Trouble, connect, connect_and_create, patiently};
use crate::assertion::Assertion;
use crate::{Error, Upstream};

/// What the table says of a role, a key and a counter.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    UnknownRole,
    UnknownKey,
    /// The counter has not advanced past this one.
    Stale(i64),
    Good,
}

/// A kept connection to the table, made anew after any failure.
pub(crate) struct Ledger {
    upstream: Upstream,
    sql: &'static str,
    kept: Mutex<Option<Arc<Link>>>,
}

struct Link {
    client: Client,
    statement: Statement,
}

impl Ledger {
    /// Makes the table if it is absent. Unless `counting`, the ledger only ever reads it.
    pub async fn open(upstream: Upstream, counting: bool) -> Result<Self, Error> {
        let sql = if counting { include_str!("advance.sql") } else { include_str!("find.sql") };
        let link = patiently(&upstream, async { Link::new(connect_and_create(&upstream).await?, sql).await })
            .await?;
        Ok(Self { upstream, sql, kept: Mutex::new(Some(link)) })
    }

    /// Looks the key up and stores its counter. The assertion's signature must have been verified.
    pub async fn enter(&self, role: &str, assertion: &Assertion) -> Result<Standing, Error> {
        let result = patiently(&self.upstream, async {
            let link = self.link(None).await?;
            match link.enter(role, assertion).await {
                // PostgreSQL may have restarted since the last login. If the first try was stored
                // after all, the second refuses, which is the safe side.
                Err(error) if is_disconnection(&error) => {
                    Ok(self.link(Some(&link)).await?.enter(role, assertion).await?)
                }
                result => Ok(result?),
            }
        })
        .await;
        if let (Err(_), Ok(mut kept)) = (&result, self.kept.try_lock()) {
            *kept = None;
        }
        result
    }

    /// The kept connection, unless there is none or it is the `broken` one.
    async fn link(&self, broken: Option<&Arc<Link>>) -> Result<Arc<Link>, Trouble> {
        let mut kept = self.kept.lock().await;
        let link = match kept.take().filter(|link| !broken.is_some_and(|broken| Arc::ptr_eq(link, broken))) {
            Some(link) => link,
            None => Link::new(connect(&self.upstream).await?, self.sql).await?,
        };
        Ok(kept.insert(link).clone())
    }
}

impl Link {
    async fn new(client: Client, sql: &str) -> Result<Arc<Self>, Trouble> {
        let statement = client.prepare_typed(sql, &[Type::BYTEA, Type::BYTEA, Type::INT8]).await?;
        Ok(Arc::new(Self { client, statement }))
    }

    async fn enter(&self, role: &str, assertion: &Assertion) -> Result<Standing, tokio_postgres::Error> {
        let (key, counter) = (&assertion.public_key[..], i64::from(assertion.counter));
        let Some(row) = self.client.query_opt(&self.statement, &[&role.as_bytes(), &key, &counter]).await?
        else {
            return Ok(Standing::UnknownRole);
        };
        Ok(match (row.try_get::<_, Option<i64>>(0)?, row.try_get(1)?) {
            (None, _) => Standing::UnknownKey,
            (Some(_), true) => Standing::Good,
            // A row that seems to be behind was overtaken by another login while this one waited.
            (Some(stored), false) => Standing::Stale(stored.max(counter)),
        })
    }
}

fn is_disconnection(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_none_or(|report| report.parsed_severity() != Some(Severity::Error))
}
