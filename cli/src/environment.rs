//! `provider`, `env` and `run`: lead a client to the token.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::process::CommandExt as _;

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use sk_soft_sandbox::scratch::Scratch;
use sk_soft_token::{Fault, JournalEntry, Miss, Token, environment};

use crate::fault::FaultList;
use crate::process::{self, Exit, Signals};
use crate::{output, ssh};

/// The variable in which the command of `device` finds the node.
pub const NODE_VARIABLE: &str = "SK_SOFT_DEVICE";

/// The variables that would lead a test to a lie or a key that it did not ask for.
const STRAY: [&str; 6] = [
    environment::FAULTS,
    environment::LOGIN,
    NODE_VARIABLE,
    vhid::PRELOAD_VARIABLE,
    "PGFIDO2PIN",
    "PGSSHSKKEY",
];

/// The variables for a child that is to use `token`.
pub fn variables(token: &Token) -> Result<Vec<(&'static str, OsString)>> {
    let provider = sk_soft_cli::provider_path()?;
    let mut variables = environment::client_variables(token.home(), &provider).to_vec();
    // The PostgreSQL patch's name for it, in every branch but fido2tls.
    variables.push(("PGSKPROVIDER", &provider));
    Ok(variables.into_iter().map(|(name, path)| (name, path.into())).collect())
}

/// Prints unquoted `NAME=value` lines, all at once.
pub fn print_plain(variables: &[(&str, OsString)]) -> Result<()> {
    let mut lines = Vec::new();
    for (name, value) in variables {
        let one_line = !value.as_bytes().iter().any(|byte| b"\r\n".contains(byte));
        ensure!(one_line, "{name} has a line break, which --plain cannot carry");
        lines.push([name.as_bytes(), b"=", value.as_bytes()].concat());
    }
    Ok(output::raw_line(&[&lines.join(&b'\n')])?)
}

/// `word` as a POSIX shell must be given it.
pub fn quoted(word: &OsStr) -> Result<Vec<u8>> {
    Ok(shlex::bytes::try_quote(word.as_bytes())?.into_owned())
}

/// Print the absolute path of libsk_soft.so
#[derive(Args)]
#[command(after_help = "Examples:
  export PGFIDO2PROVIDER=\"$(sk-soft provider)\"
  ssh-agent -P \"$(sk-soft provider)\"")]
pub struct Provider {}

impl Provider {
    pub fn run(self) -> Result<Exit> {
        output::raw_line(&[sk_soft_cli::provider_path()?.as_os_str().as_bytes()])?;
        Ok(Exit::SUCCESS)
    }
}

/// Print SK_SOFT_HOME, SSH_SK_PROVIDER, PGFIDO2PROVIDER and PGSKPROVIDER as shell exports
#[derive(Args)]
#[command(after_help = "Examples:
  eval \"$(sk-soft env)\"
  sk-soft env --plain >>\"$GITHUB_ENV\"")]
pub struct Env {
    /// Print unquoted NAME=value lines, as CI systems' variable files want them
    #[arg(long)]
    plain: bool,
    /// Also unset the variables that would bring in a lie or another key; --plain gives them no value
    #[arg(long)]
    clean: bool,
}

impl Env {
    pub fn run(self, token: &Token) -> Result<Exit> {
        let mut variables = variables(token)?;
        if self.clean {
            variables.extend(STRAY.map(|name| (name, OsString::new())));
        }
        if self.plain {
            return print_plain(&variables).map(|()| Exit::SUCCESS);
        }
        for (name, value) in variables {
            if value.is_empty() {
                output::raw_line(&[b"unset ", name.as_bytes()])?;
            } else {
                output::raw_line(&[b"export ", name.as_bytes(), b"=", &quoted(&value)?])?;
            }
        }
        Ok(Exit::SUCCESS)
    }
}

/// Run a command with SK_SOFT_HOME, SSH_SK_PROVIDER, PGFIDO2PROVIDER and PGSKPROVIDER set
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft run -- ssh-keygen -t ed25519-sk -f id -N ''
  sk-soft run --fault no-up --fault counter=7 -- ssh-keygen -Y sign -n file -f id note.txt")]
pub struct Run {
    /// A fault for every login of the command, on top of SK_SOFT_FAULTS; see `sk-soft fault kinds`
    #[arg(long, value_name = "FAULT")]
    fault: Vec<FaultList>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Run {
    /// Becomes the command, so that its status and signals need no passing on. With faults it stays, to
    /// hold them and to say which never fired.
    pub fn run(self, token: &Token) -> Result<Exit> {
        let given: Vec<_> = self.fault.into_iter().flat_map(|list| list.0).collect();
        let faults = [token.process_faults()?, given.clone()].concat();
        let mut command = process::command(&self.command)?;
        command.envs(variables(token)?);
        if faults.is_empty() {
            return Err(command.exec()).with_context(|| format!("cannot run {:?}", command.get_program()));
        }
        command.env(environment::FAULTS, faults.iter().map(Fault::to_string).collect::<Vec<_>>().join(","));
        let signals = Signals::catch()?;
        // The command may have no use for this token, so one that cannot be written does not stop it.
        let mut hold = None;
        let spread = token.hold_faults(&faults).and_then(|held| {
            hold = held;
            token.mark_process_tree(&faults)
        });
        if let Err(cause) = spread {
            output::message(format_args!("warning: the faults may not reach every signer: {cause}"));
        }
        // The hops of a fault that is aimed at one count from here.
        let folder = given.iter().any(|fault| fault.hop().is_some()).then(Scratch::new).transpose()?;
        if let Some(folder) = &folder {
            command.env(environment::HOPS, ssh::private_file(folder, "hops", "")?);
        }
        let start = token.journal_mark();
        let exit = signals.run_tied(&mut command)?;
        drop(hold);
        if let Ok(journal) = start.and_then(|start| token.journal_since(start)) {
            report_misses(&given, &journal);
        }
        Ok(exit)
    }
}

fn report_misses(faults: &[Fault], journal: &[JournalEntry]) {
    for (place, fault) in faults.iter().enumerate() {
        let advice = match Miss::of(fault, journal) {
            None => continue,
            Some(_) if faults[..place].contains(fault) => continue,
            // The preloaded library hides the device from such a client, and nothing is journalled.
            Some(Miss::NoRequest) if fault.unplugs() => continue,
            Some(why @ Miss::NotDrawn) => format!(
                "{why}, or its signer does not get a command's faults, as a running ssh-agent does not; \
                 `sk-soft fault add` reaches every signer"
            ),
            Some(why) => why.to_string(),
        };
        output::message(format_args!(
            "warning: the fault {fault} never fired: {}",
            output::printable(&advice)
        ));
    }
}
