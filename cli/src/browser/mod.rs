//! `browser`: the token in a real browser's pages. docs/reference/browser-protocol.md has the protocol.

mod bidi;
mod connection;
mod devtools;
mod pages;

use std::io::{self, BufRead as _};
use std::thread::{self, Scope};

use anyhow::{Context as _, Result};
use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::{Value, json};
use sk_soft_token::attestation::Attestation;
use sk_soft_token::{CoseAlgorithm, Token};
use sk_soft_webauthn::Client;

use self::bidi::Bidi;
use self::devtools::DevTools;
use self::pages::Pages;
use crate::output;
use crate::process::Exit;

const SCRIPT: &str = include_str!("page.js");
/// Has a frame's pending autofill request go on.
const CHOSEN: &str = "void dispatchEvent(new Event('sk-soft-choice'))";

/// Answer WebAuthn in the pages of a browser test
#[derive(Subcommand)]
#[command(after_help = "Examples:
  sk-soft browser script >page.js
  sk-soft browser serve --bidi \"$web_socket_url\"")]
pub enum Browser {
    Serve(Serve),
    /// Print the script that replaces WebAuthn in a page
    #[command(after_help = "Examples:
  sk-soft browser script >page.js")]
    Script,
}

/// Answer that script's calls, as lines of JSON on standard input and output
#[derive(Args)]
#[command(after_help = "Examples:
  echo '{\"id\": 1, \"do\": \"choose\", \"user\": \"alice\"}' | sk-soft browser serve
  sk-soft browser serve --bidi \"$web_socket_url\"")]
pub struct Serve {
    /// Also put the script into the WebDriver session with this webSocketUrl, and answer its pages directly
    #[arg(long, value_name = "URL")]
    bidi: Option<String>,
    /// The same for the Chromium with this debuggerAddress
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "bidi")]
    devtools: Option<String>,
    /// Skip a browser's rules for the origin and the RP ID, as for a related origin
    #[arg(long)]
    any_rp_id: bool,
    /// Register with this one of the algorithms on offer [default: the first that the key has]
    #[arg(long, value_name = "ALG", allow_negative_numbers = true)]
    algorithm: Option<CoseAlgorithm>,
    /// How to attest, if the options ask for attestation [default: the profile's way]
    #[arg(long, value_name = "KIND", value_parser = crate::profile::attestation_parser())]
    attestation: Option<Attestation>,
}

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "kebab-case")]
enum Request {
    Relay {
        frames: Vec<String>,
        message: String,
    },
    Choose {
        user: Option<String>,
        #[serde(default)]
        autofill: bool,
    },
    End,
}

/// It is read by itself, so that a request with any other flaw can still be answered.
#[derive(Deserialize)]
struct Addressed {
    id: Value,
}

impl Browser {
    pub fn run(self, token: impl FnOnce() -> Result<Token>) -> Result<Exit> {
        match self {
            Self::Serve(serve) => serve.run(token()?)?,
            Self::Script => output::line(SCRIPT.trim_end())?,
        }
        Ok(Exit::SUCCESS)
    }
}

impl Serve {
    fn run(self, token: Token) -> Result<()> {
        let faults = token.process_faults()?;
        let client = Client::new(token.with_faults(faults), "").any_rp_id(self.any_rp_id);
        let client = self.algorithm.into_iter().fold(client, Client::algorithm);
        let client = self.attestation.into_iter().fold(client, Client::attestation);
        let browser = &sk_soft_webauthn::Browser::new(client);
        let pages: Option<Box<dyn Pages>> = match (&self.bidi, &self.devtools) {
            (Some(url), _) => Some(Box::new(Bidi::connect(url)?)),
            (_, Some(address)) => Some(Box::new(DevTools::connect(address)?)),
            _ => None,
        };
        let pages = pages.as_deref();
        thread::scope(|scope| {
            let attached = pages.map_or(Ok(()), |pages| pages.attach(scope, browser));
            let served = attached.and_then(|()| serve(scope, browser, pages));
            browser.close();
            if let Some(pages) = pages {
                pages.close();
            }
            served
        })
    }
}

fn serve<'a>(
    scope: &'a Scope<'a, '_>,
    browser: &'a sk_soft_webauthn::Browser,
    pages: Option<&(dyn Pages + 'static)>,
) -> Result<()> {
    output::line(json!({"script": SCRIPT}))?;
    for line in io::stdin().lock().split(b'\n') {
        let line = line.context("cannot read standard input")?;
        let id = serde_json::from_slice(&line).map_or(Value::Null, |Addressed { id }| id);
        match serde_json::from_slice(&line) {
            // A ceremony may wait for its touch, and a later request may abort it.
            Ok(Request::Relay { frames, message }) => {
                scope.spawn(move || {
                    output::line(json!({"id": id, "answer": browser.answer(&frames, &message)}))
                });
            }
            Ok(Request::Choose { user, autofill }) => {
                browser.choose(user, autofill);
                output::line(match pages.map_or(Ok(()), |pages| pages.run_in_every_frame(CHOSEN)) {
                    Ok(()) => json!({"id": id, "answer": CHOSEN}),
                    Err(error) => json!({"id": id, "error": format!("{error:#}")}),
                })?;
            }
            Ok(Request::End) => break,
            Err(cause) => {
                output::line(json!({"id": id, "error": format!("the request cannot be read: {cause}")}))?;
            }
        }
    }
    Ok(())
}
