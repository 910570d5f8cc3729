//! The stock PostgreSQL behind the server end.

use std::error::Error as _;
use std::pin::Pin;
use std::str::FromStr;

use tokio_postgres::Config;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;

use crate::libpq::{Caller, DialError, Dialer, Host, Line, Next, Purpose};
use crate::net::Stream;
use crate::wire::{Message, WireError};
use crate::{Address, Error, Settings};

/// The keywords that are taken, beside those that say where the server is and how it is reached.
const ACCOUNT: [&str; 6] =
    ["user", "password", "dbname", "options", "application_name", "target_session_attrs"];

/// One PostgreSQL server, and the account and database in which the key table is kept.
///
/// It parses from a `postgresql://` URL or a `key=value` string, with libpq's keywords for TLS. The
/// default `sslmode` is `allow`. No error quotes the password.
#[derive(Clone)]
pub struct Upstream {
    address: Address,
    dialer: Dialer,
    /// For a connection that already has its encryption.
    pub(crate) account: Config,
}

/// Why one attempt at a login failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Setback {
    #[error("{}", in_keywords(.0))]
    Dial(#[from] DialError),
    #[error(transparent)]
    Wire(#[from] WireError),
    /// Of the key table's account.
    #[error("{}", explain(.0))]
    Account(#[from] tokio_postgres::Error),
    /// PostgreSQL's error for a relayed login, and the messages that came before it.
    #[error("{}", .error.field(b'M').unwrap_or_default())]
    Refused { error: Message, earlier: Vec<u8> },
}

/// The setback of each attempt, in their order.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.iter().map(Setback::to_string).collect::<Vec<_>>().join("; then: "))]
pub(crate) struct Setbacks(pub Vec<Setback>);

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

    /// Runs `log_in` on a new connection, and again on another if `sslmode` says so.
    // Boxed, because the compiler cannot otherwise see that a session's future is `Send`.
    pub(crate) fn connect<'a, T: Send + 'a, F>(
        &'a self,
        log_in: impl FnMut(Stream) -> F + Send + 'a,
    ) -> Pin<Box<dyn Future<Output = Result<T, Setbacks>> + Send + 'a>>
    where
        F: Future<Output = Result<T, Setback>> + Send + 'a,
    {
        Box::pin(async { self.dialer.connect(&mut Attempt(log_in)).await.map_err(Setbacks) })
    }
}

struct Attempt<L>(L);

impl<T, F: Future<Output = Result<T, Setback>>, L: FnMut(Stream) -> F> Caller for Attempt<L> {
    type Session = T;
    type Error = Setback;

    async fn log_in(&mut self, line: Line) -> Result<T, Setback> {
        line.flaw.map_or(Ok(()), Err)?;
        self.0(line.stream).await
    }

    fn next(&self, setback: &Setback, usual: Next) -> Next {
        let is_refusal = match setback {
            Setback::Account(error) => error.code().is_some_and(|code| *code != SqlState::CANNOT_CONNECT_NOW),
            Setback::Refused { error, .. } => !error.is_outage(),
            Setback::Dial(_) | Setback::Wire(_) => false,
        };
        if is_refusal { Next::OtherEncryption } else { usual }
    }
}

impl FromStr for Upstream {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        read(text).map_err(|error| Error::Setting(format!("invalid upstream: {}", in_keywords(&error))))
    }
}

fn read(text: &str) -> Result<Upstream, Error> {
    let mut settings: Settings = text.parse()?;
    for (keyword, _) in settings.written() {
        let is_about_the_way = matches!(keyword.purpose, Purpose::Place | Purpose::Transport);
        if keyword.name == "require_auth" || !(is_about_the_way || ACCOUNT.contains(&keyword.name)) {
            return Err(Error::Setting(format!("{} is not supported here", keyword.name)));
        }
    }
    // Under `prefer`, a client with TLS would bind SCRAM to a channel that is not PostgreSQL's.
    if settings.get("sslrootcert") != Some("system") {
        settings.or_insert("sslmode", "allow");
    }
    let is_named = settings.get("host").or(settings.get("hostaddr")).is_some();
    let hosts = if is_named { Host::list(&settings)? } else { Vec::new() };
    let [Host { address, .. }] = &hosts[..] else {
        return Err(Error::Setting("name exactly one host, or one socket folder as ?host=/FOLDER".into()));
    };
    let dialer = Dialer::new(&settings, false, true)?;
    Ok(Upstream { address: address.clone(), dialer, account: account(&settings)? })
}

fn account(settings: &Settings) -> Result<Config, Error> {
    let mut account = Config::new();
    account.ssl_mode(SslMode::Disable);
    account.application_name(settings.get("application_name").unwrap_or("fido2tls key table"));
    settings.get("user").map(|user| account.user(user));
    settings.get("password").map(|password| account.password(password));
    settings.get("dbname").map(|name| account.dbname(name));
    settings.get("options").map(|options| account.options(options));
    if settings.requires("channel_binding")? {
        return Err(settings.refuse("channel_binding", "that is not supported here"));
    }
    Ok(account)
}

/// No variable fills in for an upstream, so none may be named as the cure.
fn in_keywords(error: &impl ToString) -> String {
    error.to_string().replace("PGSSLMODE", "sslmode").replace("PGSSLROOTCERT", "sslrootcert")
}

pub(crate) fn explain(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(report), _) => report.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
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
            ("host=db keepalives_retries=3", "db", 5432),
            ("host=db hostaddr=127.0.0.1 user=u", "127.0.0.1", 5432),
        ] {
            assert_eq!(text.parse::<Upstream>().unwrap().address, Address::new(host, port));
        }
    }

    #[test]
    fn a_refusal_names_the_cause_and_not_the_password() {
        for (text, cause) in [
            ("postgresql://u:se@cret@db/x", "%40"),
            ("postgresql://u:secret@db:port/x", "the port is not a number"),
            ("host=db password=se cret=x", "quote a value that has spaces"),
            ("user=u password=secret", "exactly one host"),
            ("postgresql://u:secret@a,b/x", "exactly one host"),
            ("postgresql://u:secret@db/x?require_auth=none", "require_auth is not supported"),
            ("postgresql://u:secret@db/x?sslnegotiation=direct", "needs sslmode require"),
        ] {
            let message = text.parse::<Upstream>().err().unwrap().to_string();
            assert!(message.contains(cause) && !message.contains("cret"), "{message}");
        }
    }
}
