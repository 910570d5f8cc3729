//! A connection to the key table's database, which may be a pooler's.
//!
//! In transaction mode a pooler gives each transaction another session, so nothing is prepared or
//! set ahead. A script is one simple query, and so one transaction, which brings its own settings.

use std::str::FromStr;
use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::error::Severity;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage, SimpleQueryRow};

use crate::upstream::{Setbacks, explain};
use crate::{Error, Upstream};

/// How long one use of the table may take, connecting included.
const PATIENCE: Duration = Duration::from_secs(10);

/// Overrides what the database's owner may have set as its defaults.
const SETTINGS: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL statement_timeout = '5s';\n";

#[derive(Debug, thiserror::Error)]
pub(super) enum Trouble {
    #[error("{0}")]
    Connect(#[from] Setbacks),
    #[error("{}", explain(.0))]
    Postgres(#[from] tokio_postgres::Error),
    #[error("no answer within {PATIENCE:?}")]
    Silent,
    #[error("{0}")]
    Damaged(String),
}

impl Trouble {
    pub fn is_disconnection(&self) -> bool {
        let Self::Postgres(error) = self else { return false };
        error.as_db_error().is_none_or(|report| report.parsed_severity() != Some(Severity::Error))
    }
}

/// Runs `work` within [`PATIENCE`].
pub(super) async fn patiently<T>(
    upstream: &Upstream,
    work: impl Future<Output = Result<T, Trouble>>,
) -> Result<T, Error> {
    let result = timeout(PATIENCE, work).await.unwrap_or(Err(Trouble::Silent));
    result.map_err(|trouble| Error::KeyTable {
        address: upstream.address().clone(),
        cause: trouble.to_string(),
    })
}

/// What stands for `$1` to `$9` in a script. Only digits and hexadecimal reach its text.
#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Bytes(&'a [u8]),
    Text(&'a str),
    /// A role's name, which goes as it does in a start-up packet. Converted to the database's
    /// encoding, as text is, it could come out as the name of another role.
    Role(&'a str),
    Number(i64),
    Null,
}

impl Value<'_> {
    fn literal(self) -> String {
        let bytes = |bytes: &[u8]| format!("decode('{}', 'hex')", hex::encode(bytes));
        match self {
            Self::Bytes(value) => bytes(value),
            Self::Text(text) => format!("convert_from({}, 'UTF8')", bytes(text.as_bytes())),
            Self::Role(name) => {
                format!("convert_from({}, getdatabaseencoding())::name", bytes(name.as_bytes()))
            }
            Self::Number(number) => format!("({number})::bigint"),
            Self::Null => "NULL".into(),
        }
    }
}

pub(super) struct Link(Client);

impl Link {
    /// Connects by the same way as relayed logins do, so that both reach one server.
    pub async fn connect(upstream: &Upstream) -> Result<Self, Trouble> {
        let log_in = |stream| async { Ok(upstream.account.connect_raw(stream, NoTls).await?) };
        let (client, connection) = upstream.connect(log_in).await?;
        tokio::spawn(connection);
        Ok(Self(client))
    }

    /// Gives the rows of all the script's statements.
    pub async fn run(&self, script: &str, values: &[Value<'_>]) -> Result<Vec<Row>, Trouble> {
        let mut script = format!("{SETTINGS}{script}");
        for (number, value) in (1..).zip(values) {
            script = script.replace(&format!("${number}"), &value.literal());
        }
        let rows = self.0.simple_query(&script).await?.into_iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(Row(row)),
            _ => None,
        });
        Ok(rows.collect())
    }
}

pub(super) struct Row(SimpleQueryRow);

impl Row {
    /// The only row of a script that must give one.
    pub fn only(rows: &[Self]) -> Result<&Self, Trouble> {
        match rows {
            [row] => Ok(row),
            _ => Err(Trouble::Damaged(format!("{} rows came in place of one", rows.len()))),
        }
    }

    pub fn is_null(&self, column: usize) -> bool {
        matches!(self.0.try_get(column), Ok(None))
    }

    pub fn is_true(&self, column: usize) -> bool {
        matches!(self.0.try_get(column), Ok(Some("t")))
    }

    pub fn get<T: FromStr>(&self, column: usize) -> Result<T, Trouble> {
        self.read(column, |text| text.parse().ok())
    }

    /// A column that the script has put in hexadecimal.
    pub fn bytes(&self, column: usize) -> Result<Vec<u8>, Trouble> {
        self.read(column, |text| hex::decode(text).ok())
    }

    fn read<T>(&self, column: usize, parse: impl Fn(&str) -> Option<T>) -> Result<T, Trouble> {
        let text = self.0.try_get(column)?;
        text.and_then(parse).ok_or_else(|| {
            Trouble::Damaged(format!("it holds the unusable value {}", text.unwrap_or("NULL")))
        })
    }
}
