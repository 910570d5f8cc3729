//! The first honest ceremonies, which show what kind of site this is.

use anyhow::Result;
use sk_soft_token::{Client, When};

use super::account::{Account, Ceremony, unjudged};
use super::stage::{Habits, Stage, Staged, Stop};
use super::visit::Visit;
use crate::judge::Seen;
use crate::plan::{Baseline, SiteBaseline};

impl Stage<'_> {
    pub fn survey(&self) -> Result<Baseline> {
        self.first_ceremonies().map_err(|stop| match unjudged(stop) {
            Stop::Fatal(error) => error,
            Stop::Seen(_) => unreachable!("what was seen has become the error"),
        })
    }

    fn first_ceremonies(&self) -> Staged<Baseline> {
        let (mut account, has_sign_up, registration) = self.honestly(|| {
            let (mut account, has_sign_up) = match self.sign_up(true) {
                Err(Stop::Seen(cannot)) if cannot.is_inapplicable => (self.sign_up(false)?, false),
                account => (account?, true),
            };
            let registration = self.register(&mut account, &[])?;
            Ok((account, has_sign_up, registration))
        })?;
        let owner = account.state.clone();
        let names_user = self.gives_options(Some(&account.name))? || !self.gives_options(None)?;
        let login = self.honestly(|| self.first_login(&mut account, names_user))?;
        let has_allow_list = !login.options.allowed().is_empty();
        let usernameless = if names_user && has_allow_list { self.usernameless(&account)? } else { None };

        let habits = Habits {
            has_sign_up,
            names_user,
            tells_who: account.alias.is_some(),
            algorithm: registration.response.entry.algorithm,
            registration: registration.options,
            login: login.options,
        };
        self.habits.get_or_init(|| habits);
        self.put_back(if has_sign_up { Account { state: owner, ..account } } else { account });
        Ok(Baseline {
            usage: None,
            ssh: Default::default(),
            client: Some(Client::Webauthn),
            algorithm: registration.response.entry.algorithm,
            algorithms: self.settings.profile.model().algorithms,
            responses: vec![
                (When::Registration, registration.response.json.to_string().into()),
                (When::Login, login.response.json.to_string().into()),
            ],
            extra_algorithms: self.settings.profile.model().extra_algorithms,
            registration: Some(registration.response.entry),
            signature: Some(login.response.entry.clone()),
            login: Some(login.response.entry),
            other_key: None,
            site: Some(SiteBaseline {
                has_sign_up,
                names_user,
                usernameless: usernameless.map(|it| it.response.entry),
            }),
        })
    }

    fn gives_options(&self, user: Option<&str>) -> Staged<bool> {
        Ok(optional(self.honestly(|| self.ask(&mut Visit::default(), When::Login, user)))?.is_some())
    }

    fn usernameless(&self, account: &Account) -> Staged<Option<Ceremony>> {
        let Some(key) = &account.key else { return Ok(None) };
        let login = optional(self.honestly(|| self.log_in(&mut Visit::default(), key, None, &[])))?;
        Ok(login.filter(|login| login.options.allowed().is_empty()))
    }
}

/// `None` if the site does not do it.
pub(super) fn optional<T>(result: Staged<T>) -> Staged<Option<T>> {
    match result {
        Ok(done) => Ok(Some(done)),
        Err(Stop::Seen(seen)) if seen.seen != Seen::Hung => Ok(None),
        Err(stop) => Err(stop),
    }
}
