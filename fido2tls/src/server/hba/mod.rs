//! Which method a login must use, by its role, database and address, as in `pg_hba.conf`.

mod parse;
mod words;

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use openssl::x509::X509;

use super::Method;
use crate::net::Peer;
use crate::wire::Destination;
use crate::{Error, tls};

/// The lines of a file in the form of `pg_hba.conf`. The first that matches a login decides.
#[derive(Debug, Clone)]
pub struct Hba {
    lines: Vec<Line>,
    /// Who may vouch for an ordinary client certificate.
    pub(super) authorities: Vec<X509>,
}

/// What a line demands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Key(Method),
    Certificate,
    /// Nothing: PostgreSQL decides alone.
    Trust,
}

#[derive(Debug, Clone)]
pub(crate) struct Line {
    pub number: usize,
    /// `None` rejects.
    pub access: Option<Access>,
    origin: Origin,
    databases: Vec<Database>,
    roles: Vec<Role>,
}

#[derive(Debug, Clone)]
enum Origin {
    Local,
    /// `None` matches either way, and any address.
    Host {
        tls: Option<bool>,
        network: Option<IpNet>,
    },
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Database {
    All,
    SameUser,
    SameRole,
    Replication,
    Named(String),
}

#[derive(Debug, Clone)]
enum Role {
    All,
    MemberOf(String),
    Named(String),
}

/// All that a line can ask about.
pub(crate) struct Login<'a> {
    pub peer: Peer,
    pub tls: bool,
    pub role: &'a str,
    pub destination: Destination<'a>,
}

impl Hba {
    /// Reads the file's text. `authorities` are the PEM certificates that a `cert` line trusts.
    ///
    /// Whatever is not supported is an error that gives its line's number.
    pub fn parse(text: &str, authorities: Option<&[u8]>) -> Result<Self, Error> {
        let authorities = authorities.map_or(Ok(Vec::new()), read_authorities).map_err(Error::Setting)?;
        let lines = parse::lines(text, !authorities.is_empty()).map_err(Error::Setting)?;
        Ok(Self { lines, authorities })
    }

    pub(super) fn has(&self, access: Access) -> bool {
        self.lines.iter().any(|line| line.access == Some(access))
    }

    /// Whether [`Self::find`] looks at the role's groups.
    pub(crate) fn needs_groups(&self) -> bool {
        self.lines.iter().any(|line| {
            line.databases.contains(&Database::SameRole)
                || line.roles.iter().any(|role| matches!(role, Role::MemberOf(_)))
        })
    }

    pub(crate) fn find(&self, login: &Login<'_>, groups: &[Vec<u8>]) -> Option<&Line> {
        let is_member = |name: &[u8]| groups.iter().any(|group| group == name);
        let is_database = |database: &Database| match (database, login.destination) {
            (database, Destination::Replication) => *database == Database::Replication,
            (Database::Replication, _) => false,
            (Database::All, _) => true,
            (Database::SameUser, Destination::Database(name)) => name == login.role.as_bytes(),
            (Database::SameRole, Destination::Database(name)) => is_member(name),
            (Database::Named(wanted), Destination::Database(name)) => name == wanted.as_bytes(),
        };
        let is_role = |role: &Role| match role {
            Role::All => true,
            Role::MemberOf(group) => is_member(group.as_bytes()),
            Role::Named(name) => name == login.role,
        };
        self.lines.iter().find(|line| {
            line.origin.matches(login)
                && line.databases.iter().any(is_database)
                && line.roles.iter().any(is_role)
        })
    }
}

fn read_authorities(pem: &[u8]) -> Result<Vec<X509>, String> {
    match X509::stack_from_pem(pem) {
        Ok(found) if found.is_empty() => Err("the CA's file holds no PEM certificate".into()),
        Ok(found) => Ok(found),
        Err(errors) => Err(format!("the CA's certificate is damaged: {}", tls::explain_stack(&errors))),
    }
}

impl Origin {
    fn matches(&self, login: &Login<'_>) -> bool {
        match (self, login.address()) {
            (Self::Local, None) => true,
            (Self::Host { tls, network }, Some(address)) => {
                tls.is_none_or(|tls| tls == login.tls)
                    && network.is_none_or(|network| network.contains(&address))
            }
            _ => false,
        }
    }
}

impl Login<'_> {
    /// A listener on `[::]` sees IPv4 clients under mapped addresses, which no line would name.
    fn address(&self) -> Option<IpAddr> {
        match self.peer {
            Peer::Local(_) => None,
            Peer::Tcp(address) => Some(address.ip().to_canonical()),
        }
    }
}

/// In the terms of PostgreSQL's own refusals.
impl fmt::Display for Login<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = self.address().map_or_else(|| self.peer.to_string(), |address| address.to_string());
        write!(formatter, "host \"{host}\", user \"{}\", ", self.role)?;
        match self.destination {
            Destination::Database(name) => {
                write!(formatter, "database \"{}\"", String::from_utf8_lossy(name))
            }
            Destination::Replication => write!(formatter, "replication"),
        }?;
        write!(formatter, ", {} encryption", if self.tls { "SSL" } else { "no" })
    }
}
