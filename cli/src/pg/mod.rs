//! `pg`: FIDO2 logins to PostgreSQL.

mod connect;
mod damage;
mod echo;
mod keys;
mod lies;
mod lock;
mod native;
mod options;
mod register;
mod sandbox;
mod serve;
mod server_lies;

use anyhow::{Context as _, Result};
use clap::Subcommand;
use fido2tls::{Address, KeyTable, Log, Service};
use sk_soft_sandbox::pg::{Cluster, FOLDER_PREFIX};
use sk_soft_sandbox::scratch::{Janitor, Scratch};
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
    /// A server needs no token, so `token` is looked for only where it is of use.
    pub fn run(self, token: impl FnOnce() -> Result<Token>) -> Result<Exit> {
        match self {
            Self::Serve(command) => command.run(token().ok()),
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

/// A private folder for a command's socket and files.
fn scratch() -> Result<Scratch> {
    Scratch::for_sockets(FOLDER_PREFIX, false)
}

/// Has the socket at `listen`, if it is one, removed even after `kill -9`.
fn janitor(listen: &Address) -> Result<Option<Janitor>> {
    listen.socket_path().map(|path| Janitor::of_socket(&path)).transpose().context("cannot start a process")
}

fn key_table(cluster: &Cluster) -> Result<KeyTable> {
    Ok(KeyTable::open(&cluster.url().parse()?)?)
}

/// Prints where `service` listens, and keeps it running until a signal comes.
fn stay(service: &Service, signals: &Signals) -> Result<Exit> {
    output::line(service.address())?;
    Ok(signals.wait())
}
