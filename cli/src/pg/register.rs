//! `pg register`: the key table, and a patched server's catalogue.

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use fido2tls::{KeyTable, PublicKey, Registration};
use serde::Serialize;
use sk_soft_token::Token;

use super::keys;
use super::options::UpstreamOption;
use crate::output;
use crate::process::Exit;

/// Add a public key to a role, or list or remove keys
///
/// On a server with the fido2tls patch, its own catalogue of keys is changed and listed too.
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft pg register --upstream postgresql://postgres@db/postgres app
  sk-soft pg register app ~/.ssh/id_ecdsa_sk.pub --name laptop
  sk-soft key add --user spare | sk-soft pg register app -
  sk-soft pg register --list --json
  sk-soft pg register --remove app --name laptop")]
pub struct Register {
    /// The role, as a client would give it: no quotes, and case matters
    #[arg(required_unless_present = "list")]
    role: Option<String>,
    /// An OpenSSH public key line, a file with one, or - for standard input [default: the token's
    /// first ssh: key, made if absent]
    #[arg(value_name = "PUBKEY")]
    key: Vec<String>,
    /// The key's name among the role's keys [default: its fingerprint]
    #[arg(long)]
    name: Option<String>,
    /// List the keys of ROLE, or of every role
    #[arg(long, conflicts_with_all = ["key", "name", "remove"])]
    list: bool,
    /// Print the list as JSON
    #[arg(long, requires = "list", conflicts_with_all = ["key", "name", "remove"])]
    json: bool,
    /// Remove the key given as PUBKEY or by --name
    #[arg(long)]
    remove: bool,
    #[command(flatten)]
    upstream: UpstreamOption,
}

impl Register {
    pub fn run(self, token: impl FnOnce() -> Result<Token>) -> Result<Exit> {
        let given = self.given_key()?;
        let table = KeyTable::open(&self.upstream.parse()?)?;
        match self.role.as_deref() {
            Some(role) if self.remove => self.remove(&table, role, given, token)?,
            Some(role) if !self.list => self.add(&table, role, given, token)?,
            role => print(&table.list(role)?, self.json, table.is_patched())?,
        }
        Ok(Exit::SUCCESS)
    }

    /// A line that was typed without quotes arrives as several words.
    fn given_key(&self) -> Result<Option<PublicKey>> {
        match &self.key[..] {
            [] => Ok(None),
            [dash] if dash == "-" => keys::read_stdin().map(Some),
            words => keys::read(&words.join(" ")).map(Some),
        }
    }

    fn add(
        &self,
        table: &KeyTable,
        role: &str,
        given: Option<PublicKey>,
        token: impl FnOnce() -> Result<Token>,
    ) -> Result<()> {
        let key = given.map_or_else(|| keys::public(&keys::first_or_new(&token()?, false)?), Ok)?;
        let fingerprint = key.fingerprint();
        if !table.add(role, self.name.as_ref().unwrap_or(&fingerprint), &key)? {
            output::message(format_args!("role {role:?} already has this key; its name and counter stay"));
        }
        Ok(output::line(fingerprint)?)
    }

    fn remove(
        &self,
        table: &KeyTable,
        role: &str,
        mut key: Option<PublicKey>,
        token: impl FnOnce() -> Result<Token>,
    ) -> Result<()> {
        if key.is_none() && self.name.is_none() {
            let own = keys::first(&token()?)?.context("name the key to remove, as PUBKEY or with --name")?;
            key = Some(keys::public(&own)?);
        }
        let mut found = table.list(Some(role))?;
        found.retain(|row| key.as_ref().is_none_or(|key| row.key == *key));
        found.retain(|row| self.name.as_ref().is_none_or(|name| row.name == *name));
        ensure!(!found.is_empty(), "role {role:?} has no such key; see `sk-soft pg register --list`");
        Ok(found.iter().try_for_each(|row| table.remove(role, &row.key))?)
    }
}

#[derive(Serialize)]
struct Listing<'a> {
    role: &'a str,
    name: &'a str,
    counter: u32,
    fingerprint: String,
    openssh: String,
    /// Only on a patched server.
    #[serde(flatten)]
    places: Option<Places>,
}

#[derive(Serialize)]
struct Places {
    in_table: bool,
    in_catalogue: bool,
}

fn print(rows: &[Registration], json: bool, is_patched: bool) -> Result<()> {
    let listings = rows.iter().map(|row| Listing {
        role: &row.role,
        name: &row.name,
        counter: row.counter,
        fingerprint: row.key.fingerprint(),
        openssh: row.key.to_string(),
        places: is_patched.then_some(Places { in_table: row.in_table, in_catalogue: row.in_catalogue }),
    });
    if json {
        return output::json(&listings.collect::<Vec<_>>());
    }
    let cells = listings.map(|row| {
        let place = match row.places {
            None => "",
            Some(Places { in_table: false, .. }) => "catalogue",
            Some(Places { in_catalogue: false, .. }) => "table",
            Some(_) => "both",
        };
        [row.role.into(), row.name.into(), row.counter.to_string(), row.fingerprint, place.into()]
    });
    Ok(output::table(["ROLE", "NAME", "COUNTER", "FINGERPRINT", if is_patched { "IN" } else { "" }], cells)?)
}
