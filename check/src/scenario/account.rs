//! The accounts that a check makes. They are slow to make, so a scenario takes one that another has left.

use anyhow::anyhow;
use serde_json::Value;
use sk_soft_token::{Fault, When};

use super::key::{Key, Response};
use super::options::Options;
use super::stage::{Stage, Staged, Stop};
use super::visit::{Visit, post};
use crate::driver::Action;
use crate::judge::Seen;

#[derive(Debug, Clone)]
pub struct Account {
    pub name: String,
    /// What the site calls it, which need not hold its name.
    pub alias: Option<String>,
    /// Its owner's cookies.
    pub state: Value,
    pub key: Option<Key>,
    /// The faults that its key was registered under.
    pub kind: Vec<Fault>,
}

#[derive(Default)]
pub struct Pool {
    idle: Vec<Account>,
    /// The kinds of key that the site does not let in, each with what it said.
    refused: Vec<(Vec<Fault>, String)>,
}

/// An honest ceremony that has succeeded.
pub struct Ceremony {
    pub options: Options,
    pub response: Response,
}

impl Account {
    pub fn is_called(&self, who: &str) -> bool {
        who.contains(&self.name) || self.alias.as_deref() == Some(who)
    }
}

impl Stage<'_> {
    fn pool(&self) -> std::sync::MutexGuard<'_, Pool> {
        self.pool.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    pub(super) fn take(&self, fits: impl Fn(&Account) -> bool) -> Option<Account> {
        let mut pool = self.pool();
        let at = pool.idle.iter().rposition(fits)?;
        Some(pool.idle.remove(at))
    }

    pub(super) fn put_back(&self, account: Account) {
        if account.key.is_some() || self.habits().has_sign_up {
            self.pool().idle.push(account);
        }
    }

    /// Drops the idle accounts, so that a flaw in one cannot pass for a flaw of the site.
    pub fn start_afresh(&self) {
        self.pool().idle.clear();
    }

    pub(super) fn empty_account(&self, is_new: bool) -> Staged<Account> {
        match self.take(|account| !is_new && account.key.is_none()) {
            Some(account) => Ok(account),
            None => self.honestly(|| self.sign_up(self.habits().has_sign_up)).map_err(unjudged),
        }
    }

    /// An account whose key was registered under the faults `kind`, and has logged in.
    pub(super) fn account_with_key(&self, kind: &[Fault]) -> Staged<Account> {
        if let Some(account) = self.take(|account| account.key.is_some() && account.kind == kind) {
            return Ok(account);
        }
        if let Some((_, why)) = self.pool().refused.iter().find(|(refused, _)| refused == kind) {
            return Err(Stop::inapplicable(why));
        }
        let made = self.honestly(|| {
            let mut account = self.empty_account(false)?;
            self.register(&mut account, kind)?;
            self.first_login(&mut account, self.habits().names_user)?;
            Ok(account)
        });
        match made {
            Err(Stop::Seen(failure)) if !kind.is_empty() => {
                self.check_alive()?;
                let names: Vec<_> = kind.iter().map(Fault::to_string).collect();
                let said = failure.fact.unwrap_or_default();
                let why = format!("It needs {}, which did not get in. {said}", names.join(","));
                self.pool().refused.push((kind.to_vec(), why.clone()));
                Err(Stop::inapplicable(why))
            }
            made => made.map_err(unjudged),
        }
    }

    /// Fails unless a new user can still register and log in.
    pub(super) fn check_alive(&self) -> Staged<()> {
        self.start_afresh();
        self.account_with_key(&[]).map(|account| self.put_back(account))
    }

    /// With no `has_sign_up`, it is only a name.
    pub(super) fn sign_up(&self, has_sign_up: bool) -> Staged<Account> {
        let (name, mut visit) = (self.new_name(), Visit::default());
        if has_sign_up {
            self.insist(&mut visit, &Action::SignUp { user: name.clone() })?;
        }
        Ok(Account { name, alias: None, state: visit.state, key: None, kind: Vec::new() })
    }

    pub(super) fn register(&self, account: &mut Account, kind: &[Fault]) -> Staged<Ceremony> {
        let token = self.new_token(kind)?;
        let mut visit = Visit::resuming(account.state.clone());
        let options = self.ask(&mut visit, When::Registration, Some(&account.name))?;
        let (key, response) = self.create(&token, &options, kind)?.map_err(client_refused)?;
        let mut posted = self.insist(&mut visit, &post(When::Registration, &response.json));
        let attests = response.entry.asked.as_ref().is_some_and(|asked| asked.attestation);
        if let Err(Stop::Seen(refusal)) = &mut posted
            && attests
            && self.settings.attestation.is_none()
            && self.habits.get().is_none()
        {
            refusal.fact.get_or_insert_default().push_str(UNTRUSTED_ADVICE);
        }
        posted?;
        account.state = visit.state;
        account.key = Some(key);
        account.kind = kind.to_vec();
        Ok(Ceremony { options, response })
    }

    /// Learns what the site calls the account. Where registering made it, this visitor is its owner from now on.
    pub(super) fn first_login(&self, account: &mut Account, names_user: bool) -> Staged<Ceremony> {
        let mut visit = Visit::default();
        let key = account.key.as_ref().ok_or_else(|| anyhow!("the account has no key"))?;
        let ceremony = self.log_in(&mut visit, key, names_user.then_some(&account.name), &[])?;
        if self.habits.get().is_none_or(|habits| habits.tells_who) {
            account.alias = self.whoami(&mut visit)?;
        }
        if self.habits.get().is_none_or(|habits| !habits.has_sign_up) {
            account.state = visit.state;
        }
        Ok(ceremony)
    }

    /// Logs in as a browser does.
    pub(super) fn log_in(
        &self,
        visit: &mut Visit,
        key: &Key,
        user: Option<&str>,
        lies: &[Fault],
    ) -> Staged<Ceremony> {
        let options = self.ask(visit, When::Login, user)?;
        let response = self.get(key, &options, lies, false)?.map_err(client_refused)?;
        self.insist(visit, &post(When::Login, &response.json))?;
        Ok(Ceremony { options, response })
    }
}

const UNTRUSTED_ADVICE: &str =
    " If it checks chains, have it trust `sk-soft attestation-root`, and add --attestation chain.";

fn client_refused(why: String) -> Stop {
    let advice =
        if why.starts_with("SecurityError") { " Give the site's own origin with --origin." } else { "" };
    Stop::seen(Seen::Refused, format!("A browser cannot answer the options: {why}.{advice}"))
}

/// Ends the check, since something honest has failed for good.
pub(super) fn unjudged(stop: Stop) -> Stop {
    match stop {
        Stop::Seen(failure) => {
            let said = failure.fact.unwrap_or_default();
            anyhow!("an honest ceremony failed, so the site's refusals cannot be judged. {said}").into()
        }
        fatal => fatal,
    }
}
