//! Adding, listing and removing keys.

use tokio::runtime::{Builder, Runtime};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row};

use super::{connect_and_create, patiently};
use crate::wire::NAME_LIMIT;
use crate::{Error, PublicKey, Upstream};

const ROLE: &str = "SELECT oid FROM pg_roles WHERE rolname = convert_from($1, getdatabaseencoding())::name";
const PURGE: &str = "DELETE FROM fido2tls.pg_role_pubkeys WHERE roleid NOT IN (SELECT oid FROM pg_roles)";
const ADD: &str = "INSERT INTO fido2tls.pg_role_pubkeys (roleid, key_name, public_key) \
    VALUES ($1::oid, $2, $3) ON CONFLICT DO NOTHING RETURNING 1";
const REMOVE: &str = "DELETE FROM fido2tls.pg_role_pubkeys WHERE roleid = $1::oid AND public_key = $2";
const LIST: &str = "SELECT convert_to(rolname, getdatabaseencoding()), key_name, public_key, counter \
    FROM fido2tls.pg_role_pubkeys JOIN pg_roles ON oid = roleid \
    WHERE $1::oid IS NULL OR oid = $1 ORDER BY rolname, key_name";

/// One row of the key table.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Registration {
    /// The role that the key logs in.
    pub role: String,
    /// The key's name among that role's keys.
    pub name: String,
    /// The key.
    pub key: PublicKey,
    /// The highest counter accepted for this role and key.
    pub counter: u32,
}

/// An administrator's connection to the key table.
pub struct KeyTable {
    upstream: Upstream,
    client: Client,
    runtime: Runtime,
}

impl KeyTable {
    /// Connects, and makes the table if it is absent.
    pub fn open(upstream: &Upstream) -> Result<Self, Error> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let client = runtime.block_on(patiently(upstream, connect_and_create(upstream)))?;
        Ok(Self { upstream: upstream.clone(), client, runtime })
    }

    /// Adds a key to a role, and clears out the keys of dropped roles.
    ///
    /// Returns `false` if the role has the key already. It then keeps its name and its counter.
    pub fn add(&self, role: &str, name: &str, key: &PublicKey) -> Result<bool, Error> {
        check_name("key", name)?;
        let id = self.role_id(role)?;
        self.query(PURGE, &[])?;
        if !self.query(ADD, &[&id, &name, &key.point()])?.is_empty() {
            Ok(true)
        } else if self.list(Some(role))?.iter().any(|registration| registration.key == *key) {
            Ok(false)
        } else {
            Err(Error::NameTaken { role: role.to_owned(), name: name.to_owned() })
        }
    }

    /// Takes a key from a role, if it has it.
    pub fn remove(&self, role: &str, key: &PublicKey) -> Result<(), Error> {
        self.query(REMOVE, &[&self.role_id(role)?, &key.point()]).map(drop)
    }

    /// The keys of one role or of all, by role and name.
    pub fn list(&self, role: Option<&str>) -> Result<Vec<Registration>, Error> {
        let id = role.map(|role| self.role_id(role)).transpose()?;
        let rows = self.query(LIST, &[&id])?;
        let damaged = |cause| Error::KeyTable { address: self.upstream.address.clone(), cause };
        rows.iter().map(|row| registration(row).map_err(|cause| damaged(cause.to_string()))).collect()
    }

    fn role_id(&self, role: &str) -> Result<u32, Error> {
        check_name("role", role)?;
        let rows = self.query(ROLE, &[&role.as_bytes()])?;
        rows.first().map(|row| row.get(0)).ok_or_else(|| Error::UnknownRole(role.to_owned()))
    }

    fn query(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, Error> {
        self.runtime
            .block_on(patiently(&self.upstream, async { Ok(self.client.query(sql, parameters).await?) }))
    }
}

fn registration(row: &Row) -> Result<Registration, Box<dyn std::error::Error>> {
    let role = String::from_utf8_lossy(row.try_get(0)?).into_owned();
    let name: String = row.try_get(1)?;
    let key = PublicKey::from_point(row.try_get(2)?)
        .map_err(|cause| format!("row {name:?} of role {role:?}: {cause}"))?;
    Ok(Registration { role, name, key, counter: row.try_get::<_, i64>(3)?.try_into()? })
}

fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if (1..=NAME_LIMIT).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::Setting(format!("a {what} name must have 1 to {NAME_LIMIT} bytes, not {}", name.len())))
}
