//! `fido2tls.pg_role_pubkeys`: which keys a role has, and the last counter of each.
//!
//! A role's name goes to PostgreSQL as bytes, as it does in a start-up packet. As text it would be
//! converted to the database's encoding, and could come out as the name of another role.

mod admin;
mod ledger;

use std::error::Error as _;
use std::io;
use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::{Client, NoTls};

pub use admin::{KeyTable, Registration};
pub(crate) use ledger::{Ledger, Standing};

use crate::{Error, Upstream};

/// How long one use of the table may take, connecting included.
const PATIENCE: Duration = Duration::from_secs(10);

/// Overrides what the database's owner may have set as its defaults.
const SESSION: &str = "SET search_path = pg_catalog, pg_temp; SET statement_timeout = '5s'; \
    SET default_transaction_isolation = 'read committed'";

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error("{0}")]
    Connect(#[from] io::Error),
    #[error("{}", explain(.0))]
    Postgres(#[from] tokio_postgres::Error),
    #[error("no answer within {PATIENCE:?}")]
    Silent,
}

fn explain(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(report), _) => report.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

/// Runs `work` within [`PATIENCE`].
async fn patiently<T>(
    upstream: &Upstream,
    work: impl Future<Output = Result<T, Trouble>>,
) -> Result<T, Error> {
    let result = timeout(PATIENCE, work).await.unwrap_or(Err(Trouble::Silent));
    result
        .map_err(|trouble| Error::KeyTable { address: upstream.address.clone(), cause: trouble.to_string() })
}

/// Connects by the same way as relayed logins do, so that both reach one server.
async fn connect(upstream: &Upstream) -> Result<Client, Trouble> {
    let mut account = upstream.account.clone();
    account.ssl_mode(SslMode::Disable).ssl_negotiation(SslNegotiation::Postgres);
    if account.get_application_name().is_none() {
        account.application_name("fido2tls key table");
    }
    let (client, connection) = account.connect_raw(upstream.address.connect().await?, NoTls).await?;
    tokio::spawn(connection);
    client.batch_execute(SESSION).await?;
    Ok(client)
}

async fn connect_and_create(upstream: &Upstream) -> Result<Client, Trouble> {
    let client = connect(upstream).await?;
    client.batch_execute(include_str!("create.sql")).await?;
    Ok(client)
}
