//! The accounts, visitors and passkeys of one scenario.

use std::ops::{Index, IndexMut};
use std::time::Instant;

use anyhow::anyhow;
use serde_json::Value;
use sk_soft_token::{Fault, Step, When};
use sk_soft_webauthn::Bytes;

use crate::driver::{Action, Exchange, Status};
use crate::judge::Seen;
use crate::plan::{self, Answer, Case, Variant};
use crate::scenario::Scenario;
use crate::scenario::account::Account;
use crate::scenario::key::Key;
use crate::scenario::options::Options;
use crate::scenario::script::{Passkey, Start, User, Visitor};
use crate::scenario::stage::{Stage, Staged, Stop};
use crate::scenario::visit::Visit;

const VISITORS: [&str; 4] = ["Alice", "Mallory", "A guest", "Another guest"];
const WITHOUT_COUNTER: &str = "create:no-counter";

#[derive(Default)]
pub struct Cast {
    /// Alice's and Mallory's.
    accounts: [Option<Account>; 2],
    actors: [Actor; 4],
    /// Each with the user that it was made for.
    keys: [Option<(Key, User)>; 4],
    /// The registrations that the site has taken, each with the visitor that posted it.
    pub added: Vec<(Visitor, Passkey)>,
    pub removed: Vec<Passkey>,
    /// Whether the site has been sent a validly signed counter that does not rise.
    pub has_shown_clone: bool,
    /// Whether the accounts' own keys are unfit for another scenario.
    pub has_spoilt_keys: bool,
    /// Whether the accounts themselves are, since the site may have mixed them up or locked one.
    pub is_spoilt: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Actor {
    pub visit: Visit,
    pub asked: Vec<(When, User, Options)>,
    pub response: Option<Signed>,
    /// Whether it may be logged in.
    pub has_past: bool,
}

#[derive(Debug, Clone)]
pub struct Signed {
    pub when: When,
    pub passkey: Passkey,
    pub json: Value,
}

impl Actor {
    /// Its latest options of that ceremony, or else those of the first honest one.
    pub fn options<'a>(&'a self, when: When, stage: &'a Stage) -> &'a Options {
        let habits = stage.habits();
        let honest = if when == When::Login { &habits.login } else { &habits.registration };
        self.latest(when).map_or(honest, |(_, options)| options)
    }

    pub fn latest(&self, when: When) -> Option<(User, &Options)> {
        self.asked.iter().rfind(|asked| asked.0 == when).map(|(_, user, options)| (*user, options))
    }
}

impl Cast {
    pub fn gather(stage: &Stage, case: &Case, scenario: &Scenario) -> Staged<Self> {
        let mut kind = Vec::from_iter(
            case.setup.clone().filter(|it| it.when() != case.when && case.when == When::Login),
        );
        if let Variant::Algorithm(algorithm) = case.name.variant {
            kind = Vec::from_iter(plan::fault_for(algorithm));
        }
        let is_about_challenge = case.place() == Some((When::Login, Step::Challenge));
        let alice = if is_about_challenge { Start::KeyWithoutCounter } else { scenario.alice };
        let accounts = [account(stage, alice, kind)?, account(stage, scenario.mallory, Vec::new())?];

        let mut actors: [Actor; 4] = Default::default();
        let mut keys: [_; 4] = Default::default();
        for (at, user) in [User::Alice, User::Mallory].into_iter().enumerate() {
            let Some(account) = &accounts[at] else { continue };
            stage.victims().lend(account, &case.name);
            actors[at].visit = Visit::resuming(account.state.clone());
            actors[at].has_past = true;
            keys[at] = account.key.clone().map(|key| (key, user));
        }
        Ok(Self { accounts, actors, keys, ..Self::default() })
    }

    /// Whether the accounts are as they were found, if the site is sound.
    pub fn is_unchanged(&self) -> bool {
        self.added.is_empty() && !self.has_shown_clone && !self.has_spoilt_keys && !self.is_spoilt
    }

    /// Hands on the accounts: as they were, or else with their keys removed.
    pub fn disband(mut self, stage: &Stage, case: &Case, seen: Seen) -> Staged<()> {
        // After an error nobody knows what the site has done, nor whose a key is that it should not have taken.
        let is_answer = matches!(seen, Seen::Accepted | Seen::Refused | Seen::Missed | Seen::Broke);
        let is_mixed_up = self.accounts[1].is_some()
            && !self.added.is_empty()
            && seen == Seen::Accepted
            && case.right != Some(Answer::Accept);
        let has_guests_key =
            self.added.iter().any(|(who, _)| !matches!(who, Visitor::Alice | Visitor::Mallory));
        if self.is_spoilt || !is_answer || is_mixed_up || has_guests_key {
            return Ok(());
        }
        let mut accounts = Vec::new();
        for (owner, own_key) in [(Visitor::Alice, Passkey::Alices), (Visitor::Mallory, Passkey::Mallorys)] {
            let Some(mut account) = self.accounts[owner as usize].take() else { continue };
            let added = self.added.iter().filter(|(who, key)| *who == owner && !self.removed.contains(key));
            let mut keys: Vec<_> = added.map(|(_, key)| *key).collect();
            if (self.has_spoilt_keys || !keys.is_empty()) && account.key.take().is_some() {
                keys.push(own_key);
            }
            for passkey in keys {
                if !stage.habits().has_sign_up || !self.remove(stage, owner, passkey)? {
                    return Ok(());
                }
            }
            accounts.push(Account { state: self[owner].visit.state.take(), ..account });
        }
        accounts.into_iter().for_each(|account| stage.put_back(account));
        Ok(())
    }

    fn remove(&mut self, stage: &Stage, owner: Visitor, passkey: Passkey) -> Staged<bool> {
        let action = Action::Remove { id: self.key(passkey)?.id.encode() };
        Ok(stage.attempt(&mut self[owner].visit, &action).is_ok_and(|reply| reply.status == Status::Ok))
    }

    pub fn copy(&mut self, from: Visitor, to: Visitor) {
        let exchanges = std::mem::take(&mut self[to].visit.exchanges);
        self[from].has_past = true;
        self[to] = self[from].clone();
        self[to].visit.exchanges = exchanges;
    }

    pub fn has(&self, passkey: Passkey) -> bool {
        self.keys[passkey as usize].is_some()
    }

    pub fn key(&self, passkey: Passkey) -> Staged<&Key> {
        let key = self.keys[passkey as usize].as_ref().map(|(key, _)| key);
        key.ok_or_else(|| Stop::Fatal(anyhow!("the scenario has not made the passkey {passkey:?}")))
    }

    pub fn set_key(&mut self, passkey: Passkey, key: Key, user: User) {
        self.keys[passkey as usize] = Some((key, user));
    }

    pub fn account(&self, user: User) -> &Account {
        let account = self.accounts[usize::from(user == User::Mallory)].as_ref();
        account.expect("a test plays every scenario with the accounts that it names")
    }

    /// The account that the passkey was made for.
    pub fn owner(&self, passkey: Passkey) -> &Account {
        self.account(self.keys[passkey as usize].as_ref().map_or(User::Alice, |(_, user)| *user))
    }

    pub fn name(&self, user: User) -> String {
        let name = &self.account(user).name;
        if user == User::AliceInCapitals { name.to_uppercase() } else { name.clone() }
    }

    /// The user handle of Alice's passkey, if she has one.
    pub fn alices_handle(&self) -> Option<&Bytes> {
        self.key(Passkey::Alices).ok().map(|key| &key.handle)
    }

    /// The account that the site calls `who`.
    pub fn user_called(&self, who: &str) -> Option<User> {
        let is_called =
            |&(_, account): &(User, &Option<Account>)| account.as_ref().is_some_and(|it| it.is_called(who));
        [User::Alice, User::Mallory].into_iter().zip(&self.accounts).find(is_called).map(|(user, _)| user)
    }

    pub fn account_called(&self, who: &str) -> &'static str {
        match self.user_called(who) {
            Some(User::Mallory) => "Mallory's account",
            Some(_) => "Alice's account",
            None => "another account",
        }
    }

    /// Takes every visitor's requests.
    pub fn exchanges(&mut self) -> impl Iterator<Item = (&'static str, (Instant, Exchange))> {
        let actors = VISITORS.into_iter().zip(&mut self.actors);
        actors.flat_map(|(name, actor)| actor.visit.exchanges.drain(..).map(move |exchange| (name, exchange)))
    }
}

pub fn title(visitor: Visitor) -> &'static str {
    VISITORS[visitor as usize]
}

fn account(stage: &Stage, start: Start, mut kind: Vec<Fault>) -> Staged<Option<Account>> {
    Ok(Some(match start {
        Start::Absent => return Ok(None),
        Start::Empty => stage.empty_account(false)?,
        Start::Untouched => stage.empty_account(true)?,
        Start::Key => stage.account_with_key(&kind)?,
        Start::KeyWithoutCounter => {
            kind.push(WITHOUT_COUNTER.parse()?);
            stage.account_with_key(&kind)?
        }
    }))
}

impl Index<Visitor> for Cast {
    type Output = Actor;

    fn index(&self, visitor: Visitor) -> &Actor {
        &self.actors[visitor as usize]
    }
}

impl IndexMut<Visitor> for Cast {
    fn index_mut(&mut self, visitor: Visitor) -> &mut Actor {
        &mut self.actors[visitor as usize]
    }
}
