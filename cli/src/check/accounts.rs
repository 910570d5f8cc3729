//! The passkeys that a check's registrations add to the token, which would soon fill a small one.

use anyhow::Result;
use sk_soft_token::{Credential, Token};

/// Keeps those of the first honest run and of the latest, and removes the others.
#[derive(Default)]
pub struct Accounts {
    first: Option<Credential>,
    latest: Option<Credential>,
}

impl Accounts {
    /// Takes the passkey that a run has added.
    pub fn add(&mut self, token: &Token, added: Option<Credential>, is_honest: bool) -> Result<()> {
        let unwanted = match added {
            Some(_) if is_honest && self.first.is_none() => std::mem::replace(&mut self.first, added),
            Some(_) if is_honest => std::mem::replace(&mut self.latest, added),
            _ => added,
        };
        // A later registration may have replaced it.
        let unwanted = unwanted.filter(|key| token.resident_credential(key.id()).is_ok());
        Ok(unwanted.map_or(Ok(()), |key| token.remove_credential(key.id()))?)
    }

    /// A registered passkey whose account is not that of the later runs.
    pub fn other(&self) -> Option<&Credential> {
        let name = |key: &Credential| key.account().map(|account| account.user.name.clone());
        let (first, latest) = (self.first.as_ref()?, self.latest.as_ref()?);
        (name(first) != name(latest)).then_some(first)
    }
}
