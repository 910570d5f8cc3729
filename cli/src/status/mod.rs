//! `status`: the token, and what on this machine would keep a client from it.

mod openssh;

use std::path::Path;

use anyhow::Result;
use clap::Args;
use rustix::fs::Access;
use serde::Serialize;
use sk_soft_token::{CoseAlgorithm, Credential, Fault, PinState, Profile, StoredFault, Token, environment};

use crate::device::reach;
use crate::output::{self, printable};
use crate::process::Exit;
use crate::setup::{pin_json, pin_text};

/// Show the token, its faults, and what on this machine would keep a client from it
#[derive(Args)]
#[command(after_help = "Traps do not change the exit status. A token that does not open makes it 1.

Examples:
  sk-soft status
  sk-soft status --json | jq '.traps[].name'")]
pub struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Something in the set-up that will make a client fail.
#[derive(Serialize)]
struct Trap {
    name: &'static str,
    problem: String,
    fix: String,
}

impl Trap {
    fn new(name: &'static str, problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { name, problem: problem.into(), fix: fix.into() }
    }
}

/// What is in the token. One that is yet to be made is empty, and looking does not make it.
#[derive(Default)]
struct Contents {
    seeded: bool,
    profile: Profile,
    counter: u32,
    pin: Option<PinState>,
    is_uv_blocked: bool,
    key_count: usize,
    /// Those that the provider can use.
    keys: Vec<Credential>,
    faults: Vec<StoredFault>,
}

impl Contents {
    fn read(token: &Token) -> Result<Self> {
        if !token.exists() {
            return Ok(Self { profile: environment::profile()?, ..Self::default() });
        }
        Ok(Self {
            seeded: token.is_seeded()?,
            profile: token.profile()?,
            counter: token.counter()?,
            pin: token.pin_state()?,
            is_uv_blocked: token.policy()?.uv_retries() == 0,
            key_count: token.resident_count()?,
            keys: token.resident_credentials()?,
            faults: token.stored_faults()?,
        })
    }

    fn traps(&self) -> impl Iterator<Item = Trap> {
        let blocked = self.pin.is_some_and(|pin| pin.retries == 0);
        let model = self.profile.model();
        let exhausted = self.counter == u32::MAX;
        let first = self.keys.iter().find(|key| key.account().is_some_and(|of| of.application == "ssh:"));
        let libpq = "libpq signs with the first resident key of application \"ssh:\"";
        [
            blocked.then(|| Trap::new("pin-blocked", "the PIN is blocked", "sk-soft pin unblock")),
            (self.is_uv_blocked && !blocked)
                .then(|| Trap::new("uv-blocked", "built-in verification is blocked", "sk-soft pin unblock")),
            exhausted.then(|| Trap::new("counter-limit", "the counter is at its limit", "sk-soft counter 0")),
            match first {
                _ if reach::locate("psql".as_ref()).is_none() => None,
                _ if !model.lenient_provider && (!model.manages_credentials() || self.pin.is_none()) => {
                    let (lack, fix) = match model.manages_credentials() {
                        true => ("lists keys only for a PIN", "sk-soft pin set PIN"),
                        false => ("lists no keys", "use a token with another profile"),
                    };
                    Some(Trap::new(
                        "libpq-key",
                        format!("{libpq}, and the profile {} {lack}", self.profile),
                        fix,
                    ))
                }
                None => {
                    Some(Trap::new("libpq-key", format!("{libpq}, and there is none"), "sk-soft key add"))
                }
                Some(key) if key.cose_algorithm() != CoseAlgorithm::Es256 => Some(Trap::new(
                    "libpq-key",
                    format!("{libpq}, and that one is not P-256"),
                    format!("sk-soft key remove {}, then sk-soft key add", key.short_id()),
                )),
                Some(_) => None,
            },
        ]
        .into_iter()
        .flatten()
    }
}

impl Status {
    pub fn run(self, token: &Token) -> Result<Exit> {
        let contents = Contents::read(token)?;
        let provider = sk_soft_cli::provider_path()?;
        let mut traps = Vec::new();
        let own_faults = environment::faults().unwrap_or_else(|error| {
            traps.push(Trap::new("bad-faults", error.to_string(), "correct or unset SK_SOFT_FAULTS"));
            Vec::new()
        });
        traps.extend(contents.traps().chain(openssh::traps(token, &provider)?).chain(device_traps()));

        if self.json {
            output::json(&serde_json::json!({
                "home": token.home().to_string_lossy(),
                "exists": token.exists(),
                "seeded": contents.seeded,
                "profile": contents.profile,
                "counter": contents.counter,
                "pin": pin_json(contents.pin),
                "resident_keys": contents.key_count,
                "stored_faults": contents.faults,
                "environment_faults": own_faults,
                "provider": provider.to_string_lossy(),
                "traps": traps,
            }))?;
        } else {
            print(token, &provider, &contents, &own_faults, &traps)?;
        }
        Ok(Exit::SUCCESS)
    }
}

fn print(
    token: &Token,
    provider: &Path,
    contents: &Contents,
    own_faults: &[Fault],
    traps: &[Trap],
) -> Result<()> {
    let kind = match (token.exists(), contents.seeded) {
        (false, _) => " (first use will make it)",
        (true, true) => " (seeded)",
        (true, false) => "",
    };
    let own_faults = own_faults.iter().map(|fault| format!("{fault} (SK_SOFT_FAULTS)"));
    let faults: Vec<_> = contents.faults.iter().map(describe).chain(own_faults).collect();
    let facts = [
        ("Token", format!("{}{kind}", token.home().display())),
        ("Profile", contents.profile.to_string()),
        ("Provider", provider.display().to_string()),
        ("Resident keys", contents.key_count.to_string()),
        ("Counter", contents.counter.to_string()),
        ("PIN", pin_text(contents.pin)),
        ("Faults", if faults.is_empty() { "none".into() } else { faults.join(", ") }),
    ];
    for (name, value) in facts {
        output::line(format_args!("{name:14} {}", printable(&value)))?;
    }
    for trap in traps {
        output::line(format_args!("\nTrap: {}.\n  Fix: {}", printable(&trap.problem), printable(&trap.fix)))?;
    }
    Ok(())
}

fn describe(stored: &StoredFault) -> String {
    let after = if stored.after > 0 { format!(" --after {}", stored.after) } else { String::new() };
    let times = stored.times.map(|times| format!(" --times {times}")).unwrap_or_default();
    format!("{}{after}{times}", stored.fault)
}

/// Without uhid, `device` falls back on the preload transport. These say whom that leaves out.
fn device_traps() -> Vec<Trap> {
    let Err(cause) = rustix::fs::access("/dev/uhid", Access::READ_OK | Access::WRITE_OK) else {
        return Vec::new();
    };
    let (state, remedy) = match cause {
        rustix::io::Errno::NOENT => ("missing".into(), "`sudo modprobe uhid`, run under scripts/with-uhid"),
        _ => {
            (format!("closed to this user ({cause})"), "install the udev rule 70-sk-soft.rules, run as root")
        }
    };
    let uhid = Trap::new(
        "uhid",
        format!(
            "/dev/uhid is {state}, so `sk-soft device` preloads a library, which static, setuid and setgid \
             programs do not load"
        ),
        format!("for those alone: {remedy}, or use `sk-soft device --transport pty`"),
    );
    let agent = reach::obstacle("ssh-agent".as_ref());
    std::iter::once(uhid).chain(agent.map(|it| Trap::new("preload-agent", it.problem, it.fix))).collect()
}
