//! The server end's use of the key table.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::connect_and_create;
use super::link::{Link, Row, Trouble, Value, patiently};
use crate::assertion::Assertion;
use crate::{Error, Log, Upstream};

const FIND: &str = include_str!("find.sql");
const ADVANCE: &str = include_str!("advance.sql");
const ADVANCE_OR_FILL_IN: &str = concat!(include_str!("skipped.sql"), include_str!("advance.sql"));
const NOW: &str = "SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::bigint";

/// The least time for which skipped counters are kept. Another server may give its logins longer.
const MEMORY: Duration = Duration::from_secs(10 * 60);

/// A reading of PostgreSQL's clock, in microseconds: the one clock that all its server ends share.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment(i64);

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
    script: &'static str,
    memory: Duration,
    kept: Mutex<Option<Arc<Link>>>,
}

impl Ledger {
    /// Makes the table if it is absent. Unless `counting`, the ledger only ever reads it.
    pub async fn open(
        upstream: Upstream,
        counting: bool,
        auth_timeout: Duration,
        log: &Log,
    ) -> Result<Self, Error> {
        let (link, extras) = patiently(&upstream, connect_and_create(&upstream)).await?;
        let script = match (counting, extras.skipped_counters) {
            (false, _) => FIND,
            (true, true) => ADVANCE_OR_FILL_IN,
            (true, false) => {
                log.line(format_args!(
                    "warning: the upstream's account may not make or use fido2tls.skipped_counters, \
                     so logins that arrive out of order will look like a cloned key"
                ));
                ADVANCE
            }
        };
        Ok(Self { upstream, script, memory: MEMORY.max(auth_timeout), kept: Mutex::new(Some(link.into())) })
    }

    /// An answer also shows that PostgreSQL is up.
    pub async fn now(&self) -> Result<Moment, Error> {
        self.ask(NOW, &[], |rows| Ok(Moment(Row::only(rows)?.get(0)?))).await
    }

    /// The role's name and those of its groups, or none if it does not exist.
    pub async fn groups(&self, role: &str) -> Result<Vec<Vec<u8>>, Error> {
        let names = |rows: &[Row]| rows.iter().map(|row| row.bytes(0)).collect();
        self.ask(include_str!("groups.sql"), &[Value::Role(role)], names).await
    }

    /// Looks the key up and stores its counter. The assertion's signature must have been verified.
    ///
    /// If it cannot have been made before `issued`, logins accepted since then may have overtaken it.
    pub async fn enter(
        &self,
        role: &str,
        assertion: &Assertion,
        issued: Option<Moment>,
    ) -> Result<Standing, Error> {
        let counter = i64::from(assertion.counter);
        let values = [
            Value::Role(role),
            Value::Bytes(&assertion.public_key),
            Value::Number(counter),
            issued.map_or(Value::Null, |moment| Value::Number(moment.0)),
            Value::Number(self.memory.as_micros().try_into().unwrap_or(i64::MAX)),
        ];
        self.ask(self.script, &values, |rows| {
            Ok(match rows {
                [] => Standing::UnknownRole,
                [.., entry] if entry.is_null(0) => Standing::UnknownKey,
                [.., entry] if entry.is_true(1) => Standing::Good,
                [skipped, _] if skipped.is_true(0) => Standing::Good,
                // A row that seems to be behind was overtaken by another login while this one waited.
                [.., entry] => Standing::Stale(counter.max(entry.get(0)?)),
            })
        })
        .await
    }

    async fn ask<T>(
        &self,
        script: &str,
        values: &[Value<'_>],
        read: impl FnOnce(&[Row]) -> Result<T, Trouble>,
    ) -> Result<T, Error> {
        let result = patiently(&self.upstream, async {
            let link = self.link(None).await?;
            read(&match link.run(script, values).await {
                // PostgreSQL may have restarted since the last login. If the first try stored a
                // counter after all, the second refuses it, which is the safe side.
                Err(trouble) if trouble.is_disconnection() => {
                    self.link(Some(&link)).await?.run(script, values).await?
                }
                rows => rows?,
            })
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
            None => Link::connect(&self.upstream).await?.into(),
        };
        Ok(kept.insert(link).clone())
    }
}
