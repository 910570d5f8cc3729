//! Posts responses, and finds out who got in as whom.

use std::sync::Barrier;
use std::thread;

use anyhow::anyhow;
use serde_json::json;
use sk_soft_token::{Step, When};

use super::Play;
use super::cast::{Signed, title};
use crate::driver::{Reply, Status};
use crate::judge::{Grade, Observation, Seen};
use crate::plan::Answer;
use crate::scenario::options::bytes;
use crate::scenario::script::{Passkey, User, Visitor};
use crate::scenario::stage::{Staged, Stop};
use crate::scenario::survey::optional;
use crate::scenario::visit::{Visit, post, said};

const OWN_ACCOUNT: &str = "Nobody reached another account, but the login should have been refused.";
const TWO_OWNERS: &str = "No harm was seen, but an id that is registered should be refused.";
const UNKNOWN_ACCOUNT: &str =
    "The login should have been refused. Give the site a whoami to learn who got in.";

/// Where a login has led.
#[derive(Clone, Copy, PartialEq)]
enum Entered {
    Nowhere,
    Account(User),
    /// The site does not say, or names an account that is not of this scenario.
    Unknown,
}

impl Play<'_> {
    fn signed(&self, who: Visitor) -> Staged<Signed> {
        self.cast[who].response.clone().ok_or_else(|| anyhow!("the scenario posts before it signs").into())
    }

    /// Posts the visitor's response, whatever comes of it.
    pub(super) fn send(&mut self, who: Visitor) -> Staged<Reply> {
        let signed = self.signed(who)?;
        let reply = self.stage.attempt(&mut self.cast[who].visit, &post(signed.when, &signed.json));
        self.note(who, &signed, reply.as_ref().map_or(Status::Ok, |reply| reply.status));
        reply
    }

    fn note(&mut self, who: Visitor, signed: &Signed, status: Status) {
        self.cast[who].has_past = true;
        if status != Status::Ok {
            return;
        }
        if signed.when == When::Registration {
            self.cast.added.push((who, signed.passkey));
        } else if matches!(who, Visitor::Alice | Visitor::Mallory) {
            // The owner may be someone else now.
            self.cast.is_spoilt = true;
        }
    }

    pub(super) fn post(&mut self, who: Visitor) -> Staged<()> {
        let reply = self.send(who)?;
        if reply.status == Status::Ok {
            Ok(())
        } else {
            Err(Stop::Seen(Box::new(self.refusal(who, &reply)?)))
        }
    }

    fn refusal(&self, who: Visitor, reply: &Reply) -> Staged<Observation> {
        let signed = self.signed(who)?;
        let seen = if reply.status == Status::Broke { Seen::Broke } else { Seen::Refused };
        Ok(Observation::of(seen, said(&post(signed.when, &signed.json), reply)))
    }

    /// Ends the scenario with what was seen, unless that is as it should be and more may follow.
    fn conclude(&mut self, observation: Observation) -> Staged<()> {
        let right = if self.case.right == Some(Answer::Accept) { Seen::Accepted } else { Seen::Refused };
        if observation.seen != right {
            return Err(Stop::Seen(Box::new(observation)));
        }
        self.observation = Some(observation);
        Ok(())
    }

    pub(super) fn try_post(&mut self, who: Visitor) -> Staged<()> {
        let signed = self.signed(who)?;
        let may_be_in = signed.when == When::Login && self.cast[who].has_past;
        let mut observation = if signed.when == When::Registration {
            self.try_registration(who, &signed)?
        } else {
            self.try_login(who, &signed)?
        };
        // No lost request lets anyone in, but one can hide that a visitor was in already.
        observation.is_final |=
            observation.seen == Seen::Accepted && !may_be_in && !self.scenario.has_optional_moves();
        self.conclude(observation)
    }

    fn try_registration(&mut self, who: Visitor, signed: &Signed) -> Staged<Observation> {
        let reply = self.send(who)?;
        if reply.status == Status::Ok {
            return Ok(Observation::of(Seen::Accepted, format!("{} registered the key.", title(who))));
        }
        if self.case.right == Some(Answer::Reject) && self.is_stored(signed.passkey)? {
            self.cast.is_spoilt = true;
            let fact = "The site did not take the registration, yet its key logs in.";
            return Ok(Observation::of(Seen::Accepted, fact));
        }
        self.refusal(who, &reply)
    }

    /// Whether a passkey logs in, which a refused one must not.
    fn is_stored(&mut self, passkey: Passkey) -> Staged<bool> {
        let (key, mut visit) = (self.cast.key(passkey)?, Visit::default());
        let user = self.names_user().then(|| self.cast.owner(passkey).name.as_str());
        let is_in = optional(self.stage.log_in(&mut visit, key, user, &[]))?.is_some()
            && (!self.stage.habits().tells_who || self.stage.whoami(&mut visit)?.is_some());
        self.logins.append(&mut visit.exchanges);
        Ok(is_in)
    }

    fn try_login(&mut self, who: Visitor, signed: &Signed) -> Staged<Observation> {
        let (reply, entered) = self.log_in(who, signed)?;
        if entered == Entered::Nowhere {
            return self.refusal(who, &reply);
        }
        let mut observation = self.entry(who, signed, entered, reply.status);
        observation.harm = match entered {
            _ if signed.passkey != Passkey::Mallorys => None,
            Entered::Account(User::Mallory) => Some((Grade::Low, OWN_ACCOUNT)),
            Entered::Unknown => Some((Grade::Medium, UNKNOWN_ACCOUNT)),
            Entered::Account(_) | Entered::Nowhere => None,
        };
        Ok(observation)
    }

    pub(super) fn intrude(&mut self, who: Visitor) -> Staged<()> {
        let signed = self.signed(who)?;
        match self.log_in(who, &signed)? {
            (reply, entered @ Entered::Account(User::Alice)) => {
                self.cast.is_spoilt = true;
                self.conclude(self.entry(who, &signed, entered, reply.status))
            }
            (_, Entered::Unknown) if !self.stage.habits().tells_who => Err(blind()),
            _ => Ok(()),
        }
    }

    pub(super) fn taken(&mut self) -> Staged<()> {
        let Some(&(who, _)) = self.cast.added.first() else { return Ok(()) };
        let fact = format!("{} registered it, and Alice still gets in.", title(who));
        self.conclude(Observation {
            harm: Some((Grade::Low, TWO_OWNERS)),
            is_final: true,
            ..Observation::of(Seen::Accepted, fact)
        })
    }

    pub(super) fn peek(&mut self, who: Visitor) -> Staged<()> {
        if !self.stage.habits().tells_who {
            // The other scenarios have more to go by.
            return if self.case.step == Some(Step::Session) { Err(blind()) } else { Ok(()) };
        }
        if self.whoami(who)? != Entered::Account(User::Alice) {
            return Ok(());
        }
        self.conclude(Observation::of(Seen::Accepted, format!("{} is logged in as Alice.", title(who))))
    }

    fn whoami(&mut self, who: Visitor) -> Staged<Entered> {
        let called = self.stage.whoami(&mut self.cast[who].visit)?;
        Ok(called.map_or(Entered::Nowhere, |it| {
            self.cast.user_called(&it).map_or(Entered::Unknown, Entered::Account)
        }))
    }

    fn log_in(&mut self, who: Visitor, signed: &Signed) -> Staged<(Reply, Entered)> {
        let tells_who = self.stage.habits().tells_who;
        let had_past = self.cast[who].has_past;
        let before = if tells_who && had_past { self.whoami(who)? } else { Entered::Nowhere };
        let reply = self.send(who)?;
        let is_taken = reply.status == Status::Ok;
        let after = match (tells_who, is_taken) {
            (true, _) => self.whoami(who)?,
            (false, true) => self.infer_account(who, signed),
            (false, false) => Entered::Nowhere,
        };
        let may_have_been_in = if tells_who { before == after } else { had_past };
        if after == Entered::Nowhere || !may_have_been_in {
            return Ok((reply, after));
        }
        // The visitor was there already, so only the answer shows a login, and only if a forgery gets another.
        let is_mallorys = signed.passkey == Passkey::Mallorys;
        if !is_taken || (after == Entered::Account(User::Mallory)) != is_mallorys {
            return Ok((reply, Entered::Nowhere));
        }
        let mut forged = signed.json.clone();
        forged["response"]["signature"] = json!(bytes(&signed.json["response"]["authenticatorData"]));
        if self.stage.attempt(&mut self.cast[who].visit, &post(When::Login, &forged))?.status == Status::Ok {
            return Err(Stop::inapplicable("The site takes any login from a visitor who is logged in."));
        }
        Ok((reply, after))
    }

    /// With no whoami: a key that is on a user's allow list is that user's, and so is the user's own passkey.
    fn infer_account(&self, who: Visitor, signed: &Signed) -> Entered {
        let id = bytes(&signed.json["rawId"]);
        match self.cast[who].latest(When::Login) {
            _ if signed.passkey == Passkey::Alices => Entered::Account(User::Alice),
            Some((user, options))
                if options.allowed().contains(&id) && signed.passkey != Passkey::Mallorys =>
            {
                Entered::Account(user)
            }
            _ => Entered::Unknown,
        }
    }

    fn entry(&self, who: Visitor, signed: &Signed, entered: Entered, status: Status) -> Observation {
        let account = match entered {
            Entered::Account(User::Mallory) => " as Mallory",
            Entered::Account(_) => " as Alice",
            Entered::Unknown | Entered::Nowhere => "",
        };
        let key = match signed.passkey {
            Passkey::Alices => "Alice's own key",
            Passkey::Mallorys => "Mallory's key",
            Passkey::New | Passkey::Newer => "the key that was added",
        };
        let despite = if status == Status::Ok { "" } else { ", though the site said no" };
        let fact = format!("{} got in{account}, with {key}{despite}.", title(who));
        let rests_on = (status != Status::Ok).then_some(Step::Session);
        Observation { rests_on, ..Observation::of(Seen::Accepted, fact) }
    }

    pub(super) fn race(&mut self, one: Visitor, other: Visitor) -> Staged<()> {
        let (stage, start) = (self.stage, Barrier::new(2));
        let runners = [(one, self.signed(one)?), (other, self.signed(other)?)];
        let results = thread::scope(|scope| {
            let running = runners.each_ref().map(|(who, signed)| {
                let (mut visit, start) = (std::mem::take(&mut self.cast[*who].visit), &start);
                let action = post(signed.when, &signed.json);
                scope.spawn(move || {
                    start.wait();
                    (stage.attempt(&mut visit, &action), visit)
                })
            });
            running.map(|thread| thread.join().expect("a request does not panic"))
        });
        let mut taken = 0;
        for ((who, signed), (reply, visit)) in runners.iter().zip(results) {
            self.cast[*who].visit = visit;
            // A database that refuses the second writer with an error has done its job.
            let status = optional(reply)?.map_or(Status::Broke, |reply| reply.status);
            self.note(*who, signed, status);
            taken += usize::from(status == Status::Ok);
        }
        match taken {
            0 => Err(super::unstaged(Stop::seen(Seen::Refused, "The site took neither of the two."))),
            1 => Ok(()),
            _ => self.conclude(Observation {
                is_final: true,
                ..Observation::of(Seen::Accepted, "The site took both.")
            }),
        }
    }
}

fn blind() -> Stop {
    Stop::inapplicable("The site does not say who a visitor is.")
}
