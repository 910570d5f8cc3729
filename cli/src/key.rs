//! `key`: the token's resident keys.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Subcommand, ValueEnum};
use serde::Serialize;
use sk_soft_token::place::KeyLie;
use sk_soft_token::{CoseAlgorithm, Credential, Error, Fault, KeyOptions, PrivateKey, Protection, Token};

use crate::output;
use crate::process::Exit;

/// Make, import, list, show and remove resident keys, or fill their storage
#[derive(Subcommand)]
#[command(after_help = "Examples:
  sk-soft key add >>authorized_keys
  sk-soft key list")]
pub enum Key {
    Add(Add),
    /// List the resident keys, oldest first
    #[command(after_help = "Examples:\n  sk-soft key list --json")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    Show(Show),
    /// Remove a resident key
    #[command(after_help = "Examples:\n  sk-soft key remove 3fa2\n  sk-soft key remove ssh:backup")]
    Remove {
        /// The key's id or the start of it, its application or its user
        #[arg(value_parser = NonEmptyStringValueParser::new())]
        key: String,
    },
    /// Fill the storage, so that no new resident key fits until one is removed
    #[command(after_help = "Examples:\n  sk-soft key fill\n  sk-soft key fill --leave 1")]
    Fill {
        /// Leave room for this many
        #[arg(long, value_name = "N", default_value_t = 0)]
        leave: u16,
    },
    /// Give back the room that `fill` took
    #[command(after_help = "Examples:\n  sk-soft key unfill")]
    Unfill,
}

/// Make or import a resident key, and print its OpenSSH public key line
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft key add
  sk-soft key add --type ed25519 --application ssh:deploy --verify-required
  sk-soft key add --user imported --from key.pem")]
pub struct Add {
    /// The algorithm [default: ecdsa, or that of --from]
    #[arg(long = "type", value_name = "TYPE", ignore_case = true)]
    algorithm: Option<KeyType>,
    /// The application, or relying party id
    #[arg(long, value_name = "A", default_value = "ssh:", value_parser = NonEmptyStringValueParser::new())]
    application: String,
    /// The user, of at most 31 bytes; an application has one key for each user
    #[arg(long, value_name = "U")]
    user: Option<String>,
    /// Sign only with user verification
    #[arg(long)]
    verify_required: bool,
    /// Import this private key: PKCS#8 or SEC1, in PEM or DER, or OpenSSH
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    /// Replace the key that this application and user have
    #[arg(long)]
    force: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum KeyType {
    #[value(alias = "ecdsa-sk")]
    Ecdsa,
    #[value(alias = "ed25519-sk")]
    Ed25519,
}

/// Print a resident key's public half, or its key file for OpenSSH
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft key show
  sk-soft key show ssh:deploy --format pem")]
pub struct Show {
    /// The key's id or the start of it, its application or its user [default: the oldest key]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    key: Option<String>,
    /// The form to print
    #[arg(long, default_value = "openssh", ignore_case = true)]
    format: Format,
    /// Print JSON
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// A line for authorized_keys
    Openssh,
    /// The key file for `ssh -i`, which holds the key's handle and no secret
    OpensshPrivate,
    /// SubjectPublicKeyInfo
    Pem,
    /// The uncompressed point, 32 bytes for Ed25519, or the RSA modulus
    Hex,
}

impl Key {
    pub fn run(self, token: &Token) -> Result<Exit> {
        match self {
            Self::Add(add) => add.run(token)?,
            Self::List { json: true } => output::json(&listings(token)?)?,
            Self::List { json: false } => print_table(listings(token)?)?,
            Self::Show(show) => show.run(token)?,
            Self::Fill { leave } => token.set_room(Some(leave.into()))?,
            Self::Unfill => token.set_room(None)?,
            Self::Remove { key } => token.remove_credential(token.select_key(Some(&key))?.id())?,
        }
        Ok(Exit::SUCCESS)
    }
}

impl Add {
    fn run(self, token: &Token) -> Result<()> {
        let algorithm = self.algorithm.map(|chosen| match chosen {
            KeyType::Ecdsa => CoseAlgorithm::Es256,
            KeyType::Ed25519 => CoseAlgorithm::Ed25519,
        });
        let mut options = KeyOptions::default()
            .cose_algorithm(algorithm.unwrap_or(CoseAlgorithm::Es256))
            .application(self.application)
            .user(self.user.unwrap_or_default())
            .verify_required(self.verify_required)
            .replace(self.force);
        if let Some(path) = self.from {
            let key = PrivateKey::read(&path)?;
            let found = key.cose_algorithm();
            ensure!(
                algorithm.is_none_or(|wanted| wanted == found),
                "{path:?} holds an {} key, unlike --type",
                found.key_type()
            );
            options = options.import(key);
        }
        match token.add_key(options) {
            Err(exists @ Error::CredentialExists(_)) => {
                bail!("{exists}; give another --user, or --force to replace it")
            }
            added => Ok(output::line(added?.openssh_public_key()?)?),
        }
    }
}

impl Show {
    fn run(self, token: &Token) -> Result<()> {
        let key = token.select_key(self.key.as_deref())?;
        if self.json {
            return output::json(&Listing::of(&key)?);
        }
        let text = match self.format {
            Format::Openssh => key.openssh_public_key()?,
            Format::OpensshPrivate => key.openssh_private_key(application(&key))?,
            Format::Pem => key.public_key_pem()?,
            Format::Hex => hex::encode(key.public_key_bytes()),
        };
        Ok(output::line(text.trim_end())?)
    }
}

/// A resident key's application.
pub fn application(key: &Credential) -> &str {
    key.account().map_or("", |account| &account.application)
}

/// The key that a client offers in place of `honest`, under the `lie` of `fault`.
#[cfg_attr(not(feature = "pg"), expect(dead_code))]
pub fn stand_in(token: &Token, lie: KeyLie, fault: &Fault, honest: &Credential) -> Result<Credential, Error> {
    match lie {
        KeyLie::UnregisteredKey => Ok(honest.unregistered()),
        KeyLie::OtherKey => {
            let key = token.select_key(fault.value()).map_err(|cause| Error::untold(fault, cause))?;
            if key.id() == honest.id() {
                return Err(Error::untold(fault, "that is the key of the honest login"));
            }
            Ok(key.as_protected_as(honest))
        }
    }
}

#[derive(Serialize)]
struct Listing {
    id: String,
    #[serde(rename = "type")]
    algorithm: String,
    application: String,
    user: Option<String>,
    user_id: String,
    verify_required: bool,
    handle: String,
    public_key: String,
    openssh: Option<String>,
}

impl Listing {
    fn of(key: &Credential) -> Result<Self> {
        let Some(account) = key.account() else { bail!("the key is not resident") };
        let suits_openssh = matches!(key.cose_algorithm(), CoseAlgorithm::Es256 | CoseAlgorithm::Ed25519);
        Ok(Self {
            id: key.short_id(),
            algorithm: key.cose_algorithm().key_type().into(),
            application: account.application.clone(),
            user: account.user.name.clone(),
            user_id: hex::encode(&account.user.id),
            verify_required: key.protection() == Protection::UvRequired,
            handle: hex::encode(key.id()),
            public_key: hex::encode(key.public_key_bytes()),
            openssh: suits_openssh.then(|| key.openssh_public_key()).transpose()?,
        })
    }
}

fn listings(token: &Token) -> Result<Vec<Listing>> {
    token.resident_credentials()?.iter().map(Listing::of).collect()
}

fn print_table(keys: Vec<Listing>) -> std::io::Result<()> {
    let rows = keys.into_iter().map(|key| {
        let verify = if key.verify_required { "required" } else { "-" };
        [key.id, key.algorithm, key.application, output::or_dash(key.user), verify.into()]
    });
    output::table(["ID", "TYPE", "APPLICATION", "USER", "VERIFY"], rows)
}
