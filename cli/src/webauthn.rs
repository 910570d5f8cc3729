//! `webauthn`: a passkey client for a shell.

use std::fs::{self, File};
use std::io::{self, BufRead as _, BufReader, IsTerminal as _, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Subcommand};
use serde_json::json;
use sha2::{Digest as _, Sha512};
use sk_soft_token::attestation::Attestation;
use sk_soft_token::{CoseAlgorithm, Token};
use sk_soft_webauthn::{Client, Error, MAX_OPTIONS_LEN};

use crate::output;
use crate::process::Exit;

const MAX_WARNINGS: usize = 5;

/// Be the browser of a passkey server: options in, response out
#[derive(Subcommand)]
#[command(after_help = "Examples:
  curl -s \"$site/register/options\" | sk-soft webauthn create --origin \"$site\" | curl -s --json @- \"$site/register\"
  curl -s \"$site/login/options\" | sk-soft webauthn get --origin \"$site\" | curl -s --json @- \"$site/login\"")]
pub enum Webauthn {
    Create(Create),
    Get(Get),
    Sshsig(Sshsig),
}

/// Register a passkey, as navigator.credentials.create() does
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft webauthn create --origin https://example.org options.json
  sk-soft webauthn create --origin http://localhost:8000 --algorithm es256 <options.json")]
pub struct Create {
    #[command(flatten)]
    page: Page,
    /// One of the algorithms on offer: es256, es384, es512, ed25519, rs1, rs256, rs384, rs512, ps256, ps384
    /// or ps512 [default: the first that the key has]
    #[arg(long, value_name = "ALG", allow_negative_numbers = true)]
    algorithm: Option<CoseAlgorithm>,
    /// How to attest, if the options ask for attestation [default: the profile's way]
    #[arg(long, value_name = "KIND", value_parser = crate::profile::attestation_parser())]
    attestation: Option<Attestation>,
    #[command(flatten)]
    ceremony: Ceremony,
}

/// Log in with a passkey, as navigator.credentials.get() does
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft webauthn get --origin https://example.org options.json
  sk-soft webauthn get --origin http://localhost:8000 --user alice <options.json")]
pub struct Get {
    #[command(flatten)]
    page: Page,
    /// Whose passkey: a user name, display name or user handle [default: the first allowed, or the newest]
    #[arg(long, value_name = "U", allow_hyphen_values = true)]
    user: Option<String>,
    #[command(flatten)]
    ceremony: Ceremony,
}

/// Sign a file in OpenSSH's webauthn form, write FILE.sig, and print the public key line
#[derive(Args)]
#[command(after_help = "Examples:
  echo \"me $(sk-soft webauthn sshsig --origin https://example.org note.txt)\" >signers
  ssh-keygen -Y verify -f signers -I me -n file -s note.txt.sig <note.txt")]
pub struct Sshsig {
    #[command(flatten)]
    page: Page,
    /// The relying party, which is the key's application [default: the origin's host]
    #[arg(long, value_name = "ID")]
    rp_id: Option<String>,
    /// Whose ES256 passkey; one is made if there is none [default: the newest]
    #[arg(long, value_name = "U", allow_hyphen_values = true)]
    user: Option<String>,
    /// What the signature is for, as ssh-keygen's -n
    #[arg(short, long, default_value = "file", value_parser = NonEmptyStringValueParser::new())]
    namespace: String,
    /// Write the signature here [default: FILE.sig]
    #[arg(long, value_name = "SIG")]
    output: Option<PathBuf>,
    /// The file to sign
    file: PathBuf,
}

#[derive(Args)]
struct Page {
    /// The page's origin, such as https://example.org or http://localhost:8000
    #[arg(long, value_name = "URL")]
    origin: String,
    /// Skip a browser's rules for the origin and the RP ID, as for an app or a related origin
    #[arg(long)]
    any_rp_id: bool,
}

#[derive(Args)]
struct Ceremony {
    /// Refuse options that Chromium refuses, where the default is a warning
    #[arg(long)]
    strict: bool,
    /// Print a refusal as JSON too: {"error": {"name": ..., "message": ...}}
    #[arg(long)]
    json: bool,
    /// The server's options, as JSON [default: standard input]
    #[arg(value_name = "FILE")]
    options: Option<PathBuf>,
}

impl Webauthn {
    pub fn run(self, token: Token) -> Result<Exit> {
        let faults = token.process_faults()?;
        let token = token.with_faults(faults);
        let printed = match self {
            Self::Create(create) => {
                let client = create.algorithm.into_iter().fold(create.page.client(token), Client::algorithm);
                let client = create.attestation.into_iter().fold(client, Client::attestation);
                create.ceremony.perform(client, |client, it| {
                    Ok((client.create_json(it)?, client.create_warnings(it)?))
                })?
            }
            Self::Get(get) => {
                let client = get.user.into_iter().fold(get.page.client(token), Client::user);
                get.ceremony
                    .perform(client, |client, it| Ok((client.get_json(it)?, client.get_warnings(it)?)))?
            }
            Self::Sshsig(sshsig) => sshsig.sign(token)?,
        };
        output::line(printed)?;
        Ok(Exit::SUCCESS)
    }
}

impl Page {
    fn client(self, token: Token) -> Client {
        Client::new(token, self.origin).any_rp_id(self.any_rp_id)
    }
}

impl Ceremony {
    /// `answer` gives the response to some options, and the warnings about them.
    fn perform(
        self,
        client: Client,
        answer: impl FnOnce(&Client, &[u8]) -> Result<(String, Vec<Error>), Error>,
    ) -> Result<String> {
        match answer(&client.strict(self.strict), &read_options(self.options.as_deref())?) {
            Ok((response, warnings)) => {
                // One mistake in a long list would fill the screen.
                for warning in warnings.iter().take(MAX_WARNINGS) {
                    output::message(format_args!("warning: Chromium refuses these options: {warning}"));
                }
                Ok(response)
            }
            Err(error) => {
                if self.json {
                    output::line(json!({"error": {"name": error.name(), "message": error.message()}}))?;
                }
                Err(error.into())
            }
        }
    }
}

impl Sshsig {
    /// Returns the public key line.
    fn sign(self, token: Token) -> Result<String> {
        let digest = sha512(&self.file).with_context(|| format!("cannot read {:?}", self.file))?;
        let client = self.user.into_iter().fold(self.page.client(token), Client::user);
        let signature = client.sshsig(self.rp_id.as_deref(), &self.namespace, &digest)?;
        let path = self.output.unwrap_or_else(|| self.file.with_added_extension("sig"));
        fs::write(&path, signature.armored).with_context(|| format!("cannot write {path:?}"))?;
        Ok(signature.public_key)
    }
}

/// Reads one byte past the limit at most, which is enough for the client to refuse it.
fn read_options(path: Option<&Path>) -> Result<Vec<u8>> {
    let read = |source: &mut dyn Read| {
        let mut bytes = Vec::new();
        source.take(MAX_OPTIONS_LEN as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    if let Some(path) = path.filter(|&path| path != "-") {
        let bytes = File::open(path).and_then(|mut file| read(&mut file));
        return bytes.with_context(|| format!("cannot read {path:?}"));
    }
    ensure!(path.is_some() || !io::stdin().is_terminal(), "pipe the server's options in, or name their file");
    read(&mut io::stdin()).context("cannot read standard input")
}

fn sha512(path: &Path) -> io::Result<[u8; 64]> {
    let (mut file, mut hash) = (BufReader::new(File::open(path)?), Sha512::new());
    loop {
        let chunk = file.fill_buf()?;
        if chunk.is_empty() {
            return Ok(hash.finalize().into());
        }
        hash.update(chunk);
        let len = chunk.len();
        file.consume(len);
    }
}
