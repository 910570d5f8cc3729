//! The stock PostgreSQL behind the server end.

use std::error::Error as _;
use std::slice;
use std::str::FromStr;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use crate::{Address, Error};

/// One PostgreSQL server, and the account and database in which the key table is kept.
///
/// It parses from a `postgresql://` URL or a `key=value` string. No error quotes the password.
#[derive(Clone)]
pub struct Upstream {
    pub(crate) address: Address,
    pub(crate) account: Config,
}

impl Upstream {
    /// Where the server listens.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Sets the password, unless the URL has one.
    #[must_use]
    pub fn or_password(mut self, password: &[u8]) -> Self {
        if self.account.get_password().is_none() {
            self.account.password(password);
        }
        self
    }
}

impl FromStr for Upstream {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |why: &str| Error::Setting(format!("invalid upstream: {why}"));
        let account = Config::from_str(text.trim()).map_err(|error| invalid(&parse_failure(&error)))?;
        if !matches!(account.get_ssl_mode(), SslMode::Disable | SslMode::Prefer) {
            return Err(invalid("TLS to the upstream is not supported; use its Unix socket or loopback"));
        }
        let host = host(&account, text.contains("?host=") || text.contains("&host=")).map_err(invalid)?;
        let port = account.get_ports().last().copied().unwrap_or(Address::DEFAULT_PORT);
        Ok(Self { address: Address::new(host, port), account })
    }
}

/// The parser quotes what it does not know, which may be a piece of a badly quoted password.
fn parse_failure(error: &tokio_postgres::Error) -> String {
    match error.source().map(ToString::to_string) {
        Some(cause) if cause.starts_with("invalid value for option") => cause,
        _ => "expected postgresql://USER:PASSWORD@HOST:PORT/DATABASE or key=value pairs; \
              libpq's options for certificates, GSSAPI and service files are not supported"
            .into(),
    }
}

/// In libpq, a host `in_query` replaces the one before the path, even an empty one. The parser lists both.
fn host(account: &Config, in_query: bool) -> Result<String, &'static str> {
    let hosts = match account.get_hosts() {
        [_, replacement] if in_query => slice::from_ref(replacement),
        hosts => hosts,
    };
    match (account.get_hostaddrs(), hosts) {
        ([ip], [] | [_]) => Ok(ip.to_string()),
        ([], [Host::Tcp(name)]) if name.contains('@') => Err("write @ in a user name or password as %40"),
        ([], [Host::Tcp(name)]) if !name.is_empty() && !name.contains(',') => Ok(name.clone()),
        ([], [Host::Unix(folder)]) => folder.to_str().map(str::to_owned).ok_or("the host is not UTF-8"),
        _ => Err("name exactly one host, or one socket folder as ?host=/FOLDER"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_is_found_in_each_form() {
        for (text, host, port) in [
            ("postgresql://u:p@db:6000/x", "db", 6000),
            ("postgres://u@[::1]/x", "::1", 5432),
            ("postgresql://u@/x?host=/run/pg&port=1", "/run/pg", 1),
            ("postgresql://u@%2Frun%2Fpg/x?port=2", "/run/pg", 2),
            ("postgresql://u@:3/x?host=/run/pg", "/run/pg", 3),
            ("postgresql://u@localhost/x?port=4&host=/run/pg", "/run/pg", 4),
            ("host=db hostaddr=127.0.0.1 user=u", "127.0.0.1", 5432),
        ] {
            assert_eq!(text.parse::<Upstream>().unwrap().address, Address::new(host, port));
        }
    }

    #[test]
    fn a_refusal_names_the_cause_and_not_the_password() {
        for (text, cause) in [
            ("postgresql://u:se@cret@db/x", "%40"),
            ("postgresql://u:secret@db:port/x", "option `port`"),
            ("host=db password=se cret=x", "expected postgresql://"),
            ("postgresql://u:secret@a,b/x", "exactly one host"),
            ("postgresql://u:secret@db/x?sslmode=require", "TLS to the upstream"),
        ] {
            let message = text.parse::<Upstream>().err().unwrap().to_string();
            assert!(message.contains(cause) && !message.contains("cret"), "{message}");
        }
    }
}
