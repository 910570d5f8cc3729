//! `fault` and `touch`: stored faults, and the finger that `touch-manual` waits for.

mod hold;

use std::io;
use std::str::FromStr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use sk_soft_token::{Error, Fault, FaultKind, StoredFault, Token, When};

use self::hold::Hold;
use crate::output;
use crate::process::Exit;

/// One or more faults in an argument.
#[derive(Clone)]
pub struct FaultList(pub Vec<Fault>);

impl FromStr for FaultList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let faults = Fault::parse_list(text)?;
        // An unset shell variable must not pass for "no fault". This fails, and lists the faults.
        if faults.is_empty() { "".parse().map(|fault| Self(vec![fault])) } else { Ok(Self(faults)) }
    }
}

/// Store faults in the token, where running agents and devices see them too
#[derive(Subcommand)]
#[command(after_help = "Examples:
  sk-soft fault kinds
  sk-soft fault add no-up --times 1")]
pub enum Faults {
    /// Store a fault
    #[command(after_help = "Examples:
  sk-soft fault add counter-rollback
  sk-soft fault add no-up,short-r --after 2 --times 1")]
    Add(Stored),
    Hold(Hold),
    /// List the stored faults, with what is left of their counts
    #[command(after_help = "Examples:\n  sk-soft fault list --json")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Remove every stored fault
    #[command(after_help = "Examples:\n  sk-soft fault clear")]
    Clear,
    /// List every fault there is
    #[command(after_help = "Examples:\n  sk-soft fault kinds")]
    Kinds {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub struct Stored {
    /// `name` or `name=value`, after `create:` for registrations; commas divide several
    #[arg(required = true, value_name = "FAULT")]
    faults: Vec<FaultList>,
    /// Let this many logins pass first
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u32,
    /// End the fault after this many logins [default: no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    times: Option<u32>,
}

impl Stored {
    pub fn list(self) -> Vec<StoredFault> {
        let stored = |fault| {
            let mut stored = StoredFault::from(fault).after(self.after);
            stored.times = self.times;
            stored
        };
        self.faults.into_iter().flat_map(|list| list.0).map(stored).collect()
    }
}

impl Faults {
    pub fn run(self, token: &Token) -> Result<Exit> {
        match self {
            Self::Add(stored) => token.add_faults(stored.list())?,
            Self::Hold(hold) => return hold.run(token),
            Self::List { json: true } => output::json(&token.stored_faults()?)?,
            Self::List { json: false } => {
                let rows = token.stored_faults()?.into_iter().map(|stored| {
                    [stored.fault.to_string(), stored.after.to_string(), output::or_dash(stored.times)]
                });
                output::table(["FAULT", "AFTER", "TIMES"], rows)?;
            }
            Self::Clear => token.clear_faults()?,
            Self::Kinds { json: true } => {
                output::json(&FaultKind::all().iter().map(describe).collect::<Vec<_>>())?;
            }
            Self::Kinds { json: false } => print_kinds()?,
        }
        Ok(Exit::SUCCESS)
    }
}

/// Those that only passkey servers, or only the device's clients, care about stand apart.
fn print_kinds() -> io::Result<()> {
    let table = |title, group| {
        let kinds =
            FaultKind::all().iter().filter(|kind| (kind.is_for_passkeys(), kind.is_for_device()) == group);
        let rows = kinds.map(|kind| {
            let both = if kind.when == When::Both { "also create:" } else { "" };
            [kind.usage(), both.into(), teller(kind).into(), kind.effect.into()]
        });
        output::table([title, "", "TOLD BY", "WHAT THE OTHER SIDE GETS"], rows)
    };
    table("FAULT", (false, false))?;
    output::line("")?;
    table("FAULT FOR PASSKEYS", (true, false))?;
    output::line("")?;
    table("FAULT OF THE DEVICE", (false, true))
}

fn teller(kind: &FaultKind) -> &'static str {
    match kind.told_by {
        [] => "key",
        [sk_soft_token::Client::Server] => "server",
        _ => "client",
    }
}

fn describe(kind: &FaultKind) -> serde_json::Value {
    json!({
        "name": kind.name,
        "usage": kind.usage(),
        "effect": kind.effect,
        "teller": teller(kind),
        "clients": kind.told_by,
        "ceremonies": Vec::from_iter([When::Registration, When::Login].into_iter().filter(|&it| kind.when.covers(it))),
        "passkeys_only": kind.is_for_passkeys(),
        "device_only": kind.is_for_device(),
    })
}

/// Grant the touch that a request is waiting for under the touch-manual fault
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft run --fault touch-manual -- ssh-keygen -t ecdsa-sk -f id -N '' &
  sk-soft touch")]
pub struct Touch {
    /// How long to wait for a request to ask; a touch is never saved for later
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = humantime::parse_duration)]
    timeout: Duration,
}

impl Touch {
    pub fn run(self, token: &Token) -> Result<Exit> {
        let start = Instant::now();
        while !token.grant_touch()? {
            let waited = humantime::format_duration(self.timeout);
            ensure!(start.elapsed() < self.timeout, "no request was waiting for a touch within {waited}");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(Exit::SUCCESS)
    }
}
