//! Adding, listing and removing keys, in the key table and in a patched server's own catalogue.

use tokio::runtime::{Builder, Runtime};

use super::link::{Link, Row, Trouble, Value, patiently};
use super::{Extras, connect_and_create};
use crate::wire::NAME_LIMIT;
use crate::{Error, PublicKey, Upstream};

const ROLE: &str = "SELECT oid FROM pg_roles WHERE rolname = $1";
/// Changes take turns, under the lock of `create.sql`.
const LOCK: &str = "SELECT pg_advisory_xact_lock(58324);";
const ADD: &str = "DELETE FROM fido2tls.pg_role_pubkeys WHERE roleid NOT IN (SELECT oid FROM pg_roles); \
    INSERT INTO fido2tls.pg_role_pubkeys (roleid, key_name, public_key) \
    VALUES ($1::oid, $2, $3) ON CONFLICT DO NOTHING;";
const REMOVE: &str = "DELETE FROM fido2tls.pg_role_pubkeys WHERE roleid = $1::oid AND public_key = $2;";
const PURGE_SKIPPED: &str = "DELETE FROM fido2tls.skipped_counters \
    WHERE (roleid, public_key) NOT IN (SELECT roleid, public_key FROM fido2tls.pg_role_pubkeys);";
/// `skipped.sql` explains the range.
const START_COUNTER: &str = "WITH started AS (UPDATE fido2tls.pg_role_pubkeys SET counter = $3 \
    WHERE roleid = $1::oid AND public_key = $2 AND counter = 0 RETURNING roleid) \
    INSERT INTO fido2tls.skipped_counters SELECT roleid, $2, 0, 0, 0 FROM started";

const IN_TABLE: &str =
    "SELECT roleid::oid, key_name, public_key, counter, true AS own FROM fido2tls.pg_role_pubkeys";
const IN_CATALOGUE: &str =
    "UNION ALL SELECT roleid, key_name, public_key, 0, false FROM pg_catalog.pg_role_pubkeys";

/// One key of one role.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registration {
    /// The role that the key logs in.
    pub role: String,
    /// The key's name among that role's keys.
    pub name: String,
    /// The key.
    pub key: PublicKey,
    /// The highest counter that the server end has accepted for this role and key.
    pub counter: u32,
    /// Whether it is in the key table, where the server end looks.
    pub in_table: bool,
    /// Whether it is in the catalogue, where a patched server looks.
    pub in_catalogue: bool,
}

/// An administrator's connection to the key table.
pub struct KeyTable {
    upstream: Upstream,
    link: Link,
    extras: Extras,
    runtime: Runtime,
}

impl KeyTable {
    /// Connects, and makes the table if it is absent.
    pub fn open(upstream: &Upstream) -> Result<Self, Error> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (link, extras) = runtime.block_on(patiently(upstream, connect_and_create(upstream)))?;
        Ok(Self { upstream: upstream.clone(), link, extras, runtime })
    }

    /// Whether the server has the patch, and so a catalogue of keys that is kept in step.
    pub fn is_patched(&self) -> bool {
        self.extras.catalogue
    }

    /// Adds a key to a role, and clears out the keys of dropped roles.
    ///
    /// Returns `false` if the role has the key already. It then keeps its name and its counter.
    pub fn add(&self, role: &str, name: &str, key: &PublicKey) -> Result<bool, Error> {
        check_name("key", name)?;
        let (id, before) = (self.role_id(role)?, self.list(Some(role))?);
        let is_whole =
            |row: &Registration| row.key == *key && row.in_table && row.in_catalogue == self.extras.catalogue;
        let name = before.iter().find(|row| row.key == *key).map_or(name, |row| &row.name);
        let taken = || Error::NameTaken { role: role.to_owned(), name: name.to_owned() };
        if before.iter().any(|row| row.name == name && row.key != *key) {
            return Err(taken());
        }
        let values = [id, Value::Text(name), Value::Bytes(key.point()), Value::Text(&key.to_string())];
        self.change(ADD, include_str!("catalogue_add.sql"), &values)?;
        // Someone else may have taken the name in the meantime.
        self.list(Some(role))?.iter().find(|row| row.key == *key).ok_or_else(taken)?;
        Ok(!before.iter().any(is_whole))
    }

    /// Tells the table of a counter that a newly added key has signed with, so that even its first
    /// login must go beyond that. Until one has, 0 passes too: the key may have no counter.
    pub fn start_counter(&self, role: &str, key: &PublicKey, counter: u32) -> Result<(), Error> {
        let values = [self.role_id(role)?, Value::Bytes(key.point()), Value::Number(counter.into())];
        self.run(START_COUNTER, &values, |_| Ok(())).map(drop)
    }

    /// Takes a key from a role, if it has it.
    pub fn remove(&self, role: &str, key: &PublicKey) -> Result<(), Error> {
        let values = [self.role_id(role)?, Value::Bytes(key.point())];
        self.change(REMOVE, include_str!("catalogue_remove.sql"), &values)
    }

    /// The keys of one role or of all, by role and name.
    pub fn list(&self, role: Option<&str>) -> Result<Vec<Registration>, Error> {
        let id = role.map_or(Ok(Value::Null), |role| self.role_id(role))?;
        let in_catalogue = if self.extras.catalogue { IN_CATALOGUE } else { "" };
        let script = format!(
            "SELECT encode(convert_to(rolname, getdatabaseencoding()), 'hex'), key_name, \
                encode(public_key, 'hex'), max(counter), bool_or(own), bool_or(NOT own) \
            FROM ({IN_TABLE} {in_catalogue}) AS keys JOIN pg_roles ON oid = roleid \
            WHERE $1::oid IS NULL OR oid = $1::oid \
            GROUP BY rolname, key_name, public_key ORDER BY rolname, key_name"
        );
        self.run(&script, &[id], registration)
    }

    fn role_id(&self, role: &str) -> Result<Value<'static>, Error> {
        check_name("role", role)?;
        let id = self.run(ROLE, &[Value::Role(role)], |row| row.get(0))?.pop();
        id.map(Value::Number).ok_or_else(|| Error::UnknownRole(role.to_owned()))
    }

    /// Changes the table and, if there is one, the catalogue: both or neither.
    fn change(&self, table: &str, catalogue: &str, values: &[Value<'_>]) -> Result<(), Error> {
        let catalogue = if self.extras.catalogue { catalogue } else { "" };
        let purge = if self.extras.skipped_counters { PURGE_SKIPPED } else { "" };
        self.run(&[LOCK, table, catalogue, purge].join("\n"), values, |_| Ok(())).map(drop)
    }

    fn run<T>(
        &self,
        script: &str,
        values: &[Value<'_>],
        read: impl Fn(&Row) -> Result<T, Trouble>,
    ) -> Result<Vec<T>, Error> {
        let rows = async { self.link.run(script, values).await?.iter().map(read).collect() };
        self.runtime.block_on(patiently(&self.upstream, rows))
    }
}

fn registration(row: &Row) -> Result<Registration, Trouble> {
    let role = String::from_utf8_lossy(&row.bytes(0)?).into_owned();
    let name: String = row.get(1)?;
    let key = PublicKey::from_point(&row.bytes(2)?)
        .map_err(|cause| Trouble::Damaged(format!("row {name:?} of role {role:?}: {cause}")))?;
    let (in_table, in_catalogue) = (row.is_true(4), row.is_true(5));
    Ok(Registration { role, name, key, counter: row.get(3)?, in_table, in_catalogue })
}

fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if (1..=NAME_LIMIT).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::Setting(format!("a {what} name must have 1 to {NAME_LIMIT} bytes, not {}", name.len())))
}
