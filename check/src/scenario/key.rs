//! A visitor's passkey. Each is on a token of its own, unless a lie needs two on one.

use std::fs;
use std::path::Path;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use sk_soft_token::{CoseAlgorithm, Fault, JournalEntry, Protection, Token};
use sk_soft_webauthn::{Bytes, Client};

use super::options::{Options, bytes};
use super::stage::Stage;

/// Where the length of the credential's id lies in authenticator data (WebAuthn 6.5.1).
const ID_LENGTH_AT: usize = 53;
const PIN: &str = "sk-soft check";

#[derive(Debug, Clone)]
pub struct Key {
    pub token: Token,
    /// The id that the site was told.
    pub id: Bytes,
    /// The id that the token knows, which differs after a lie about it.
    own_id: Bytes,
    pub handle: Bytes,
}

/// A response, and the journal's entry for it.
pub struct Response {
    pub json: Value,
    pub entry: JournalEntry,
}

/// Why the client or the key made no response.
pub type Refusal = String;

impl Stage<'_> {
    /// An empty token for a registration under `lies`. It is seeded, so that a copy of it makes the same key.
    pub(super) fn new_token(&self, lies: &[Fault]) -> Result<Token> {
        let name = self.new_name();
        let token = Token::at(self.scratch.path().join(&name)).with_every_algorithm();
        let token = token.with_seed(Some(name.into())).with_profile(self.settings.profile);
        let model = self.settings.profile.model();
        token.init(Some(PIN).filter(|_| model.takes_pin() && !model.lenient_provider), false)?;
        // A real key has been used before, and a site that stores 0 takes the key for one with no counter.
        token.set_counter(1)?;
        // The search for an RSA key could outlast a challenge.
        let named = lies.iter().find_map(Fault::new_algorithm);
        match named.or(self.habits.get().and_then(|habits| habits.algorithm)) {
            None | Some(CoseAlgorithm::Es256 | CoseAlgorithm::Ed25519) => Ok(token),
            Some(algorithm) => Ok(token.with_spare_key(algorithm)?),
        }
    }

    /// A token that is as `token` is now, so that its honest answer can stand beside a lie.
    pub(super) fn twin(&self, token: &Token) -> Result<Token> {
        let home = self.scratch.path().join(self.new_name());
        copy_folder(token.home(), &home).context("cannot copy a token")?;
        Ok(Token::at(home).with_every_algorithm())
    }

    pub(super) fn create(
        &self,
        token: &Token,
        options: &Options,
        lies: &[Fault],
    ) -> Result<Result<(Key, Response), Refusal>> {
        let made = self.perform(token, options, lies, |mut client| {
            // Its keys are quick to make, and its signatures have every shape.
            if options.offers(CoseAlgorithm::Es256) {
                client = client.algorithm(CoseAlgorithm::Es256);
            }
            if let Some(attestation) = self.settings.attestation {
                client = client.attestation(attestation);
            }
            client.create_json(options.0.to_string())
        })?;
        let response = match made {
            Ok(response) => response,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let id = attested_id(&bytes(&response.json["response"]["authenticatorData"])).unwrap_or_default();
        let kept =
            token.resident_credentials()?.into_iter().find(|it| Some(it.short_id()) == response.entry.key);
        let own_id = kept.map_or_else(|| id.clone(), |credential| credential.id().into());
        Ok(Ok((Key { token: token.clone(), id, own_id, handle: options.user_id() }, response)))
    }

    /// Answers as a browser does, or with `insists` also if the options do not allow the key.
    pub(super) fn get(
        &self,
        key: &Key,
        options: &Options,
        lies: &[Fault],
        insists: bool,
    ) -> Result<Result<Response, Refusal>> {
        let mut options = options.clone();
        if insists {
            // A browser would verify its user to find such a key, and the site may count on that.
            let kept = key.token.resident_credential(&key.own_id);
            if options.allowed().is_empty() || kept.is_ok_and(|it| it.protection() == Protection::UvRequired)
            {
                options.prefer_verification();
            }
            options.allow_only(&key.own_id);
        }
        let shape = self.shape.get();
        let lease = shape.map(|_| key.token.lease_faults()).transpose()?;
        if let Some((lease, shape)) = lease.as_ref().zip(shape) {
            lease.set_usual_shape(shape)?;
        }
        let mut made = self.perform(&key.token, &options, lies, |client| {
            client.user(key.handle.encode()).get_json(options.0.to_string())
        })?;
        if let Ok(response) = &mut made {
            for member in ["id", "rawId"] {
                if bytes(&response.json[member]) == key.own_id {
                    response.json[member] = json!(key.id);
                }
            }
        }
        Ok(made)
    }

    fn perform(
        &self,
        token: &Token,
        options: &Options,
        lies: &[Fault],
        ceremony: impl FnOnce(Client) -> sk_soft_webauthn::Result<String>,
    ) -> Result<Result<Response, Refusal>> {
        let mut model = *self.settings.profile.model();
        model.platform |= options.wants_platform_key() || self.has_platform_keys();
        let origin = &self.settings.origin;
        let client = Client::new(token.clone().posing_as(model).with_faults(lies.to_vec()), origin);
        let mark = token.journal_mark()?;
        let text = match ceremony(client.any_rp_id(!origin.starts_with("http"))) {
            Ok(text) => text,
            Err(refusal) => return Ok(Err(refusal.to_string())),
        };
        // Parsing would drop a repeated member, and so mend the damage.
        let json =
            serde_json::from_str(&text).ok().filter(|json: &Value| json.to_string().len() == text.len());
        let Some(json) = json else { return Ok(Err("a site is sent only JSON without repeats".into())) };
        let entry = token.journal_since(mark)?.pop().context("the token has journalled nothing")?;
        Ok(match lies.iter().find(|lie| !entry.faults.contains(&lie.to_string())) {
            Some(lie) => Err(format!("the fault {lie} cannot apply to this key")),
            None => Ok(Response { json, entry }),
        })
    }
}

fn attested_id(auth_data: &[u8]) -> Option<Bytes> {
    let (len, rest) = auth_data.get(ID_LENGTH_AT..)?.split_first_chunk()?;
    Some(rest.get(..u16::from_be_bytes(*len).into())?.into())
}

fn copy_folder(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &copy)?;
        } else {
            fs::copy(entry.path(), copy)?;
        }
    }
    Ok(())
}
