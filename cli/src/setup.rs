//! `init`, `counter` and `pin`: what a token's owner sets.

use std::ffi::OsString;

use anyhow::{Context as _, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use sk_soft_token::{PinState, Profile, Token, text};

use crate::output;
use crate::process::Exit;

/// Make an empty token
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft init
  sk-soft init --profile yubikey5
  sk-soft init --seed ci --pin 123456 --force")]
pub struct Init {
    /// Any text; the same seed and calls give the same keys and signatures [default: $SK_SOFT_SEED]
    #[arg(long, value_name = "S")]
    seed: Option<OsString>,
    /// The PIN, of 4 characters to 63 bytes; - reads it from standard input
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    pin: Option<String>,
    /// What kind of key it is, however it is reached [default: $SK_SOFT_PROFILE, else generic]
    #[arg(long, value_parser = crate::profile::parser(), ignore_case = true)]
    profile: Option<Profile>,
    /// Replace a token that exists, with all its keys
    #[arg(long)]
    force: bool,
}

impl Init {
    pub fn run(self, mut token: Token) -> Result<Exit> {
        if let Some(seed) = self.seed {
            ensure!(!seed.is_empty(), "the seed is empty");
            token = token.with_seed(Some(seed.into_encoded_bytes()));
        }
        if let Some(profile) = self.profile {
            token = token.with_profile(profile);
        }
        token.init(self.pin.map(read_pin).transpose()?.as_deref(), self.force)?;
        output::message(format_args!("made an empty token in {:?}", token.home()));
        Ok(Exit::SUCCESS)
    }
}

/// Show or set the real counter; the next signature reports one more
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft counter
  sk-soft counter 4294967294")]
pub struct Counter {
    /// The new value, 0 to 4294967295
    #[arg(value_name = "N")]
    value: Option<u32>,
    /// Print JSON
    #[arg(long, conflicts_with = "value")]
    json: bool,
}

impl Counter {
    pub fn run(self, token: &Token) -> Result<Exit> {
        match self.value {
            Some(value) => token.set_counter(value)?,
            None if self.json => output::json(&json!({ "counter": token.counter()? }))?,
            None => output::line(token.counter()?)?,
        }
        Ok(Exit::SUCCESS)
    }
}

/// Set, clear, block or unblock the PIN, or show whether there is one
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft pin set 123456
  sk-soft pin
  sk-soft pin unblock")]
pub struct Pin {
    #[command(subcommand)]
    change: Option<PinChange>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Subcommand)]
enum PinChange {
    /// Set the PIN; the old one is not needed
    #[command(after_help = "Examples:\n  sk-soft pin set 123456\n  sk-soft pin set - <pin.txt")]
    Set {
        /// 4 characters to 63 bytes; - reads it from standard input
        #[arg(allow_hyphen_values = true)]
        pin: String,
    },
    /// Remove the PIN and keep the keys
    #[command(after_help = "Examples:\n  sk-soft pin clear")]
    Clear,
    /// Use up the PIN's tries, which blocks built-in verification too
    #[command(after_help = "Examples:\n  sk-soft pin block")]
    Block,
    /// Use up the tries of built-in verification, and leave the PIN's
    #[command(after_help = "Examples:\n  sk-soft pin block-uv")]
    BlockUv,
    /// Give the PIN its 8 tries back, and built-in verification its own
    #[command(after_help = "Examples:\n  sk-soft pin unblock")]
    Unblock,
}

impl Pin {
    pub fn run(self, token: &Token) -> Result<Exit> {
        match self.change {
            Some(PinChange::Set { pin }) => token.set_pin(&read_pin(pin)?)?,
            Some(PinChange::Clear) => token.clear_pin()?,
            Some(PinChange::Block) => token.block_pin()?,
            Some(PinChange::BlockUv) => token.block_uv()?,
            Some(PinChange::Unblock) => token.unblock_pin()?,
            None if self.json => output::json(&pin_json(token.pin_state()?))?,
            None => output::line(pin_text(token.pin_state()?))?,
        }
        Ok(Exit::SUCCESS)
    }
}

pub fn pin_json(state: Option<PinState>) -> serde_json::Value {
    json!({ "set": state.is_some(), "retries": state.map(|pin| pin.retries) })
}

pub fn pin_text(state: Option<PinState>) -> String {
    match state.map(|pin| pin.retries) {
        None => "not set".into(),
        Some(0) => "blocked".into(),
        Some(retries) => format!("set; tries left: {retries}"),
    }
}

fn read_pin(argument: String) -> Result<String> {
    if argument != "-" {
        return Ok(argument);
    }
    let read = || -> Result<_> { Ok(text::decode(&text::read_limited(std::io::stdin(), 1024)?)?) };
    Ok(read().context("cannot read the PIN from standard input")?.trim_end_matches('\n').to_owned())
}
