//! The `sk-soft` command. Each subcommand parses, calls and prints.

mod agent;
mod asker;
mod browser;
mod check;
mod device;
mod environment;
mod fault;
mod help;
mod key;
mod log;
mod manual;
mod metadata;
mod output;
mod passkey;
#[cfg(feature = "pg")]
mod pg;
mod profile;
mod setup;
mod ssh;
mod sshd;
mod status;
mod webauthn;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::{CommandFactory as _, FromArgMatches as _, Parser, Subcommand};
use sk_soft_sandbox::{capture, process};
use sk_soft_token::Token;
use sk_soft_token::environment as variables;

use crate::process::Exit;

/// A FIDO2 security key made of files, for tests. It misbehaves on request.
#[derive(Parser)]
#[command(
    name = "sk-soft",
    version,
    after_help = "Examples:
  sk-soft run -- ssh-keygen -t ecdsa-sk -f id -N ''
  sk-soft run --fault no-up -- sk-soft ssh --key id -- HOST
  sk-soft pg sandbox -- sk-soft pg connect -- psql -c 'select current_user'
  sk-soft check -- ./login.sh"
)]
struct Cli {
    /// The token's folder [default: $SK_SOFT_HOME, else $XDG_STATE_HOME/sk-soft, else ~/.local/state/sk-soft]
    #[arg(long, global = true, value_name = "DIR", display_order = 900)]
    home: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(setup::Init),
    Profiles(profile::Profiles),
    Provider(environment::Provider),
    Env(environment::Env),
    Run(environment::Run),
    Ssh(ssh::Ssh),
    Sshd(sshd::Sshd),
    Agent(agent::Agent),
    #[command(subcommand)]
    Key(key::Key),
    Counter(setup::Counter),
    Pin(setup::Pin),
    Touch(fault::Touch),
    #[command(subcommand)]
    Fault(fault::Faults),
    Log(log::Log),
    #[cfg(feature = "pg")]
    #[command(subcommand)]
    Pg(pg::Pg),
    Status(status::Status),
    Check(check::Check),
    Preset(check::Preset),
    Device(device::Plug),
    AttestationRoot(profile::AttestationRoot),
    Metadata(metadata::Metadata),
    #[command(subcommand)]
    Webauthn(webauthn::Webauthn),
    #[command(subcommand)]
    Browser(browser::Browser),
    #[command(subcommand)]
    Passkey(passkey::Passkey),
    Completions(manual::Completions),
    Man(manual::Man),
}

fn main() -> ExitCode {
    let matches = help::grouped(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    cli.respelled().run().unwrap_or_else(|error| output::report(&error)).into_exit_code()
}

impl Cli {
    /// Parses again if `pg connect` has taken its connection string for its command.
    fn respelled(self) -> Self {
        match &self.command {
            #[cfg(feature = "pg")]
            Command::Pg(pg::Pg::Connect(command)) => {
                command.respell(std::env::args_os().collect()).map_or(self, Self::parse_from)
            }
            _ => self,
        }
    }

    fn run(self) -> Result<Exit> {
        let token = || token(self.home.clone());
        // Scripts count on these to make the token, with the seed and the profile that they set.
        let made = || -> Result<Token> {
            let token = token()?;
            if !token.exists() {
                token.ensure()?;
            }
            Ok(token)
        };
        match self.command {
            Command::Init(command) => command.run(token()?),
            Command::Profiles(command) => command.run(),
            Command::Provider(command) => command.run(),
            Command::Env(command) => command.run(&token()?),
            Command::Run(command) => command.run(&token()?),
            Command::Ssh(command) => command.run(&token()?),
            Command::Sshd(command) => command.run(&token()?),
            Command::Agent(command) => command.run(&token()?),
            Command::Key(command) => command.run(&made()?.with_every_algorithm()),
            Command::Counter(command) => command.run(&made()?),
            Command::Pin(command) => command.run(&made()?),
            Command::Touch(command) => command.run(&made()?),
            Command::Fault(command @ fault::Faults::Kinds { .. }) => command.run(&token()?),
            Command::Fault(command) => command.run(&made()?),
            Command::Log(command) => command.run(&made()?),
            #[cfg(feature = "pg")]
            Command::Pg(command) => command.run(token),
            Command::Status(command) => command.run(&token()?),
            Command::Check(command) => command.run(token(), self.home.as_deref()),
            Command::Preset(command) => command.run(),
            Command::Device(command) => command.run(token()?),
            Command::AttestationRoot(command) => command.run(),
            Command::Metadata(command) => command.run(),
            Command::Webauthn(command) => command.run(token()?),
            Command::Browser(command) => command.run(token),
            Command::Passkey(command) => command.run(&made()?.with_every_algorithm()),
            Command::Completions(command) => command.run(),
            Command::Man(command) => command.run(),
        }
    }
}

/// The token, by an absolute path that children can use. `SK_SOFT_FAULTS` is left to the commands
/// that sign, so that a slip in it does not stop the ones that mend things.
fn token(home: Option<PathBuf>) -> Result<Token> {
    let home = home.map_or_else(variables::home, Ok)?;
    let home = std::path::absolute(&home).with_context(|| format!("cannot resolve {home:?}"))?;
    Ok(Token::at(home).with_seed(variables::seed()).with_profile(variables::profile()?))
}
