//! Whether the victim still gets in. An honest login is a site's dearest request, so one answers for a few
//! cases in a row. A site that locks anyone out has those cases tried again, and is then asked after each.

use std::collections::HashMap;
use std::sync::{MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::account::Account;
use super::stage::{Stage, Stop};
use super::visit::Visit;
use crate::plan::Name;

/// Sites that lock an account after some refusals mostly allow five.
const MOST_IN_A_ROW: usize = 4;
/// A lock may lift again, as soon as after a second.
pub const LONGEST_DELAY: Duration = Duration::from_millis(400);

#[derive(Default)]
pub struct Victims {
    /// For each account, the cases since its last honest login, and when the first ended.
    unanswered: HashMap<String, (Vec<Name>, Instant)>,
    asks_after_each: bool,
}

impl Victims {
    /// Whether the account's next honest login will do for this case too.
    pub fn put_off(&mut self, account: &Account, case: &Name) -> bool {
        if self.asks_after_each {
            return false;
        }
        let (cases, since) =
            self.unanswered.entry(account.name.clone()).or_insert((Vec::new(), Instant::now()));
        if !cases.contains(case) {
            cases.push(case.clone());
        }
        cases.len() < MOST_IN_A_ROW && since.elapsed() < LONGEST_DELAY
    }

    /// What a case shows with an account that may be locked counts only if it turns out not to be.
    pub fn lend(&mut self, account: &Account, case: &Name) {
        if let Some((cases, _)) = self.unanswered.get_mut(&account.name) {
            cases.push(case.clone());
        }
    }

    /// Notes each try of an honest login. A site that only holds logins back for a while fails one too.
    pub fn note_login(&mut self, account: &Account, is_in: bool) {
        self.asks_after_each |= !is_in;
        if !self.asks_after_each {
            self.unanswered.remove(&account.name);
        }
    }
}

impl Stage<'_> {
    pub(super) fn victims(&self) -> MutexGuard<'_, Victims> {
        self.victims.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes the logins that have been put off for `delay`, of the accounts that no scenario has.
    pub fn ask_victims(&self, delay: Duration) -> Result<()> {
        let due =
            |(name, (_, since)): (&String, &(_, Instant))| (since.elapsed() >= delay).then(|| name.clone());
        let names: Vec<_> = self.victims().unanswered.iter().filter_map(due).collect();
        for name in names {
            let Some(account) = self.take(|account| account.name == name) else { continue };
            let Some(key) = &account.key else { continue };
            let user = self.habits().names_user.then_some(name.as_str());
            match self.log_in(&mut Visit::default(), key, user, &[]) {
                Ok(_) => {
                    self.victims().note_login(&account, true);
                    self.put_back(account);
                }
                Err(Stop::Seen(_)) => self.victims().note_login(&account, false),
                Err(Stop::Fatal(error)) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives the cases that no honest login has answered for. They show nothing.
    pub fn take_unanswered(&self) -> Vec<Name> {
        let mut victims = self.victims();
        let cases: Vec<_> = victims.unanswered.drain().flat_map(|(_, (cases, _))| cases).collect();
        victims.asks_after_each |= !cases.is_empty();
        cases
    }

    /// For repeats, which settle what is reported.
    pub fn ask_after_each(&self) {
        self.victims().asks_after_each = true;
    }
}
