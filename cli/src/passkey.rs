//! `passkey`: passkeys for users that a test puts straight into its site's database.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use clap::{ArgGroup, Args, Subcommand};
use serde::Deserialize as _;
use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};
use sk_soft_token::{
    Account, CoseAlgorithm, Credential, Error, Model, NewPasskey, PrivateKey, Token, User, cbor, rp_hash,
};
use sk_soft_webauthn::Bytes;

use crate::output;
use crate::process::Exit;

/// WebAuthn Level 3, sections 7.1 and 5.4.3.
const MAX_ID_LEN: usize = 1023;
const MAX_HANDLE_LEN: usize = 64;
const DEFAULT_HANDLE_LEN: usize = 16;

/// Add passkeys with no ceremony, and list them with their private keys
#[derive(Subcommand)]
#[command(after_help = "Examples:
  sk-soft passkey add --rp-id example.org --user alice
  sk-soft passkey list --rp-id example.org")]
pub enum Passkey {
    Add(Box<Add>),
    List(List),
}

/// Add a discoverable passkey, and print as JSON what a site's database needs
#[derive(Args)]
#[command(
    group = ArgGroup::new("who").args(["user", "user_handle"]).required(true).multiple(true),
    after_help = "Bytes are given in base64url or base64.

Examples:
  sk-soft passkey add --rp-id example.org --user alice
  sk-soft passkey add --rp-id localhost --user bob --user-handle Ym9i --id AAECAw --from key.pem --sign-count 7"
)]
pub struct Add {
    /// The relying party, such as example.org or localhost
    #[arg(long, value_name = "ID")]
    rp_id: String,
    /// The user's name
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    user: Option<String>,
    /// The name to show [default: the user's name]
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    display_name: Option<String>,
    /// The user's id at the site, of 1 to 64 bytes [default: 16 bytes that follow from the name]
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true)]
    user_handle: Option<String>,
    /// The credential's id, of 1 to 1,023 bytes [default: a new one]
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true)]
    id: Option<String>,
    /// The new key's algorithm, as for `webauthn create` [default: es256]
    #[arg(long, value_name = "ALG", allow_negative_numbers = true, conflicts_with = "key")]
    algorithm: Option<CoseAlgorithm>,
    /// A P-256 or Ed25519 private key, in PKCS#8
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true, group = "key")]
    private_key: Option<String>,
    /// The same from a file, as for `key add`
    #[arg(long, value_name = "FILE", group = "key")]
    from: Option<PathBuf>,
    /// That key's SubjectPublicKeyInfo, which is only compared with it
    #[arg(long, value_name = "BYTES", allow_hyphen_values = true, requires = "key")]
    public_key: Option<String>,
    /// The counter that the site holds. The token's is raised to it [default: the token's]
    #[arg(long, value_name = "N")]
    sign_count: Option<u32>,
    /// Replace the passkey that this user handle has at the site. Names that are not given stay
    #[arg(long)]
    force: bool,
}

/// Print the discoverable passkeys as JSON, oldest first, with their private keys
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft passkey list --rp-id example.org
  sk-soft passkey list --devtools")]
pub struct List {
    /// Only those of this relying party
    #[arg(long, value_name = "ID")]
    rp_id: Option<String>,
    /// Print each as WebAuthn.addCredential of Chromium's DevTools takes it
    #[arg(long)]
    devtools: bool,
}

impl Passkey {
    pub fn run(self, token: &Token) -> Result<Exit> {
        let policy = token.policy()?;
        output::json(&match self {
            Self::Add(add) => add.run(token, policy.model())?,
            Self::List(list) => list.run(token, policy.model())?,
        })?;
        Ok(Exit::SUCCESS)
    }
}

impl Add {
    fn run(self, token: &Token, model: &Model) -> Result<Value> {
        let passkey = NewPasskey {
            account: self.account(token)?,
            algorithm: self.algorithm.unwrap_or(CoseAlgorithm::Es256),
            key: self.key()?,
            id: self.id.as_deref().map(|id| sized("--id", id, MAX_ID_LEN)).transpose()?.unwrap_or_default(),
            counter: self.sign_count,
            replace: self.force,
        };
        match token.add_passkey(passkey) {
            Err(Error::CredentialExists(rp_id)) => {
                bail!("this user has a passkey for {rp_id:?} already; give --force to replace it")
            }
            added => added.map(|added| describe(&added.credential, added.counter, model))?,
        }
    }

    fn account(&self, token: &Token) -> Result<Account> {
        let rp_id = &self.rp_id;
        ensure!(
            is_rp_id(rp_id),
            "the RP ID {rp_id:?} is not a host's name in lower case, such as example.org"
        );
        let id = match &self.user_handle {
            Some(handle) => sized("--user-handle", handle, MAX_HANDLE_LEN)?,
            None => Sha256::digest(json!([rp_id, self.user]).to_string())[..DEFAULT_HANDLE_LEN].to_vec(),
        };
        let replaced = if self.force { token.resident_credentials_for(&rp_hash(rp_id))? } else { Vec::new() };
        let earlier = replaced.iter().filter_map(Credential::account).find(|it| it.user.id == id);
        let mut account = earlier.cloned().unwrap_or_else(|| Account {
            application: rp_id.clone(),
            rp_name: None,
            user: User { id, ..User::default() },
        });
        let user = &mut account.user;
        if self.user.is_some() && self.user != user.name {
            user.name.clone_from(&self.user);
            user.display_name.clone_from(&self.user);
        }
        if self.display_name.is_some() {
            user.display_name.clone_from(&self.display_name);
        }
        Ok(account)
    }

    fn key(&self) -> Result<Option<PrivateKey>> {
        let key = match (&self.private_key, &self.from) {
            (Some(text), _) => PrivateKey::parse(&decode("--private-key", text)?)?,
            (None, Some(path)) => PrivateKey::read(path)?,
            (None, None) => return Ok(None),
        };
        if let Some(text) = &self.public_key {
            ensure!(
                decode("--public-key", text)? == key.public_key_der()?,
                "--public-key is not the private key's"
            );
        }
        Ok(Some(key))
    }
}

impl List {
    fn run(self, token: &Token, model: &Model) -> Result<Value> {
        let mut passkeys = token.resident_credentials()?;
        passkeys.retain(|passkey| {
            let application = crate::key::application(passkey);
            self.rp_id.as_deref().map_or(is_rp_id(application), |rp_id| rp_id == application)
        });
        let counter = token.counter()?;
        let described = passkeys.iter().map(|passkey| {
            let counter = if passkey.traits().no_counter { 0 } else { counter };
            if self.devtools { for_devtools(passkey, counter) } else { describe(passkey, counter, model) }
        });
        described.collect()
    }
}

/// It has the members of Playwright's `context.credentials`, under their names there.
fn describe(passkey: &Credential, counter: u32, model: &Model) -> Result<Value> {
    let Account { application, user, .. } = passkey.account().context("the key is not resident")?;
    Ok(json!({
        "id": Bytes::from(passkey.id()),
        "rpId": application,
        "userHandle": Bytes::from(&user.id[..]),
        "privateKey": passkey.private_key_der().map(Bytes),
        "publicKey": Bytes(passkey.public_key_der()?),
        "signCount": counter,
        "coseKey": Bytes(cbor::encode(&passkey.cose_key())),
        "algorithm": passkey.cose_algorithm().id(),
        "user": user.name,
        "displayName": user.display_name,
        "transports": model.transports,
        "backupEligible": passkey.traits().backup_eligible,
        "backedUp": passkey.traits().backed_up,
    }))
}

fn for_devtools(passkey: &Credential, counter: u32) -> Result<Value> {
    let Account { application, user, .. } = passkey.account().context("the key is not resident")?;
    let Some(private_key) = passkey.private_key_der() else {
        bail!(
            "the passkey {} is {}, and only es256 and ed25519 keys can leave the token",
            passkey.short_id(),
            passkey.cose_algorithm()
        );
    };
    Ok(json!({
        "credentialId": STANDARD.encode(passkey.id()),
        "isResidentCredential": true,
        "rpId": application,
        "privateKey": STANDARD.encode(private_key),
        "userHandle": STANDARD.encode(&user.id),
        "signCount": counter,
        "userName": user.name.as_deref().unwrap_or_default(),
        "userDisplayName": user.display_name.as_deref().unwrap_or_default(),
        "backupEligibility": passkey.traits().backup_eligible,
        "backupState": passkey.traits().backed_up,
    }))
}

/// An origin is none, and nor is OpenSSH's `ssh:`.
fn is_rp_id(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_'))
}

/// The error does not quote `text`, which may be a private key.
fn decode(option: &str, text: &str) -> Result<Vec<u8>> {
    let bytes = Bytes::deserialize(Value::from(text)).ok();
    Ok(bytes.with_context(|| format!("{option} is not base64url or base64"))?.0)
}

fn sized(option: &str, text: &str, most: usize) -> Result<Vec<u8>> {
    let bytes = decode(option, text)?;
    ensure!(
        (1..=most).contains(&bytes.len()),
        "{option} has {} bytes, and must have 1 to {most}",
        bytes.len()
    );
    Ok(bytes)
}
