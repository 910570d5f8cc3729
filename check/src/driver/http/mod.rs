//! Reaches a site over HTTP, by the requests that a site file describes.

mod answer;
mod client;
mod cookies;
mod file;
mod parse;
mod step;
mod template;
#[cfg(test)]
mod tests;
mod visit;

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use rand::distr::{Alphanumeric, SampleString as _};
use serde_json::Value;

use self::client::Client;
pub use self::file::{SiteFile, presets};
use self::step::Step;
use self::visit::Visit;
use super::secrets::Accounts;
use super::{Action, Failure, Reply, Site};

pub struct Http {
    file: SiteFile,
    client: Client,
    origin: String,
    /// Of every account that this run makes.
    password: String,
    accounts: Accounts,
    /// The site's own id of each credential, so that one visitor can try to remove another's.
    passkeys: Mutex<HashMap<String, Value>>,
}

impl Http {
    /// Sends nothing yet. `origin` is that of the site's pages, and `timeout` is for each request.
    pub fn new(
        file: SiteFile,
        url: &str,
        origin: &str,
        timeout: Duration,
        allow_remote: bool,
    ) -> Result<Self> {
        Ok(Self {
            file,
            client: Client::new(url, origin, timeout, allow_remote)?,
            origin: origin.to_owned(),
            // The end meets rules that ask for each kind of character.
            password: format!("{}-aZ7!", random(24)),
            accounts: Accounts::default(),
            passkeys: Mutex::default(),
        })
    }

    fn steps(&self, action: &Action) -> &[Step] {
        self.file.actions.get(action.name()).map_or(&[], Vec::as_slice)
    }
}

impl Site for Http {
    fn perform(&self, state: &Value, action: &Action) -> Result<Reply, Failure> {
        self.accounts.note(action);
        Visit::new(self, state, action)?.perform()
    }

    fn jobs(&self) -> usize {
        self.file.jobs
    }

    fn carries(&self, action: &Action, member: &str) -> bool {
        let member = format!("response.{member}.");
        let sent = self.steps(action).iter().flat_map(Step::sent).flat_map(|expression| &expression.reads);
        sent.map(|path| format!("{path}.")).any(|path| member.starts_with(&path) || path.starts_with(&member))
    }
}

fn random(length: usize) -> String {
    Alphanumeric.sample_string(&mut rand::rng(), length)
}
