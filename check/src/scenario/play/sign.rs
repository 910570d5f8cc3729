//! Makes a visitor's response, and for a lie also the honest one that it stands for.

use anyhow::anyhow;
use serde_json::{Value, json};
use sk_soft_token::{Fault, Step, Token, When};
use sk_soft_webauthn::Bytes;

use super::Play;
use super::cast::Signed;
use crate::plan::Answer;
use crate::scenario::key::Key;
use crate::scenario::options::Options;
use crate::scenario::script::{Edit, Signing, User, Visitor};
use crate::scenario::stage::{Staged, Stop};
use crate::scenario::visit::post;

const FORGERY: &str = "bad-signature";

impl Play<'_> {
    pub(super) fn sign(&mut self, who: Visitor, signing: Signing) -> Staged<()> {
        let (when, passkey) = (signing.when, signing.passkey);
        let mut lies = Fault::parse_list(signing.lies)?;
        if signing.is_forged {
            lies.push(FORGERY.parse()?);
        }
        if signing.tells_case {
            lies.extend(self.case.setups().into_iter().filter(|setup| setup.when() == when));
            lies.extend(self.case.lie.clone());
        }
        let token = match (when, signing.beside) {
            (When::Login, _) => self.cast.key(passkey)?.token.clone(),
            (_, Some(other)) => self.cast.key(other)?.token.clone(),
            (_, None) => self.tokens.pop().ok_or_else(|| anyhow!("no token was made for the passkey"))?,
        };
        let mut options = self.cast[who].options(when, self.stage).clone();
        if signing.beside.is_some() {
            options.keep_beside_others(&Bytes(self.stage.new_name().into()));
            self.cast.has_spoilt_keys = true;
        }
        let is_lie = !lies.is_empty() || !signing.edits.is_empty() || signing.crosses_ceremonies;
        let honest = if is_lie {
            Some(self.respond(signing, &self.stage.twin(&token)?, &options, &[])?.1)
        } else {
            None
        };

        if signing.crosses_ceremonies {
            let other = if when == When::Login { When::Registration } else { When::Login };
            options.0["challenge"] = json!(self.cast[who].options(other, self.stage).challenge());
        }
        let (key, mut json) = self.respond(signing, &token, &options, &lies)?;
        if !signing.is_forged {
            self.follow_counter(&token, &lies)?;
        }
        if when == When::Registration {
            let user = self.cast[who].latest(when).map_or(User::Alice, |(user, _)| user);
            self.cast.set_key(passkey, key, user);
        }
        for &edit in signing.edits {
            self.edit(&mut json, edit)?;
        }
        if let Some(honest) = honest {
            self.check_carried(when, &honest, &json)?;
            self.evidence.messages.get_or_insert((honest, json.clone()));
        }
        self.cast[who].response = Some(Signed { when: signing.posted_to, passkey, json });
        Ok(())
    }

    fn respond(
        &self,
        signing: Signing,
        token: &Token,
        options: &Options,
        lies: &[Fault],
    ) -> Staged<(Key, Value)> {
        let untold = |why| Stop::inapplicable(format!("The lie cannot be told: {why}."));
        if signing.when == When::Registration {
            let (key, response) = self.stage.create(token, options, lies)?.map_err(untold)?;
            return Ok((key, response.json));
        }
        let mut key = self.cast.key(signing.passkey)?.clone();
        key.token = token.clone();
        let response = self.stage.get(&key, options, lies, true)?.map_err(untold)?;
        Ok((key, response.json))
    }

    /// Keeps the key's own counter above any that a right site may store, and notes one that falls behind.
    fn follow_counter(&mut self, token: &Token, lies: &[Fault]) -> Staged<()> {
        for lie in lies {
            match lie.fixed_counter() {
                Some(counter) if counter > token.counter()? => {
                    token.set_counter(counter)?;
                    self.cast.has_spoilt_keys = true;
                }
                fixed if fixed.is_some() || lie.counter_steps_back().is_some() || lie.replays() => {
                    self.cast.has_shown_clone = true;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn edit(&self, json: &mut Value, edit: Edit) -> Staged<()> {
        let remove =
            |json: &mut Value, name| json["response"].as_object_mut().map(|members| members.remove(name));
        match edit {
            Edit::Id(passkey) => json["id"] = json!(self.cast.key(passkey)?.id),
            Edit::RawId(passkey) => json["rawId"] = json!(self.cast.key(passkey)?.id),
            Edit::AlicesHandle => {
                if let Some(handle) = self.cast.alices_handle() {
                    json["response"]["userHandle"] = json!(handle);
                }
            }
            Edit::NoHandle => drop(remove(json, "userHandle")),
            Edit::Signature(Some(signature)) => json["response"]["signature"] = json!(signature),
            Edit::Signature(None) => drop(remove(json, "signature")),
        }
        Ok(())
    }

    /// A site file may send only some members of a response, and a lie in another reaches nobody.
    fn check_carried(&self, when: When, honest: &Value, lie: &Value) -> Staged<()> {
        let mut changed = differences(honest, lie, "");
        changed.retain(|path| path != "response");
        changed.extend(differences(&honest["response"], &lie["response"], "response."));
        let is_judged = self.case.lie.is_some() || self.case.step == Some(Step::UserHandle);
        let action = post(when, lie);
        match changed.first() {
            Some(path) if is_judged && !changed.iter().any(|it| self.stage.site.carries(&action, it)) => {
                Err(Stop::inapplicable(format!("The site is never sent {path}.")))
            }
            // Such as no user handle, from a key that gives none.
            None if self.case.lie.is_some() && self.case.right == Some(Answer::Reject) => {
                Err(Stop::inapplicable("It changes nothing in this key's response."))
            }
            _ => Ok(()),
        }
    }
}

/// The members that differ between two objects, each after `prefix`.
fn differences(one: &Value, other: &Value, prefix: &str) -> Vec<String> {
    let names = [one, other].into_iter().filter_map(Value::as_object).flat_map(|members| members.keys());
    names.filter(|name| one.get(name) != other.get(name)).map(|name| format!("{prefix}{name}")).collect()
}
