//! `pg`: FIDO2 logins to PostgreSQL.

mod cluster;
mod connect;
mod echo;
mod keys;
mod lies;
mod lock;
mod native;
mod options;
mod register;
mod sandbox;
mod scratch;
mod serve;

use anyhow::Result;
use clap::Subcommand;
use fido2tls::{Log, Service};
use sk_soft_token::Token;

use crate::output;
use crate::process::{Exit, Signals};

/// Log in to PostgreSQL with a security key: both ends, the key table and a sandbox
#[derive(Subcommand)]
#[command(after_help = "Examples:
  sk-soft pg sandbox -- sk-soft pg connect -- psql -c 'select current_user'
  sk-soft pg serve --upstream 'postgresql://postgres@/postgres?host=/run/postgresql' --listen 6543")]
pub enum Pg {
    Serve(serve::Serve),
    Register(register::Register),
    Connect(connect::Connect),
    Sandbox(sandbox::Sandbox),
}

impl Pg {
    /// A server has no token, so `token` is looked for only when it is needed.
    pub fn run(self, token: impl FnOnce() -> Result<Token>) -> Result<Exit> {
        match self {
            Self::Serve(command) => command.run(),
            Self::Register(command) => command.run(token),
            Self::Connect(command) => command.run(&token()?),
            Self::Sandbox(command) => command.run(&token()?),
        }
    }
}

/// Writes to stderr in the name of one end.
fn log(end: &'static str) -> Log {
    Log::new(move |line| output::message(format_args!("pg {end}: {line}")))
}

/// Prints where `service` listens, and keeps it running until a signal comes.
fn stay(service: &Service, signals: &Signals) -> Result<Exit> {
    output::line(service.address())?;
    Ok(signals.wait())
}
