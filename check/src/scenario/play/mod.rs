//! Plays one scenario against the site, and says what came of it.

mod cast;
mod entry;
mod sign;

use std::time::{Duration, Instant};

use anyhow::Result;
use sk_soft_token::{Fault, Step, Token, When};

use self::cast::Cast;
use super::inspect::Asked;
use super::options::Options;
use super::script::{Move, Passkey, User, Visitor};
use super::stage::{Stage, Staged, Stop};
use super::visit::Visit;
use super::{Scenario, catalogue};
use crate::driver::{Action, Exchange, Status};
use crate::judge::{Evidence, Grade, Observation, Seen};
use crate::plan::{Answer, Case, Variant};

/// A race is lost more often than won.
const RACE_ROUNDS: usize = 4;
/// The longest timeout that is waited out unasked.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A site may round its clock, and allow for the network.
const GRACE: Duration = Duration::from_millis(1500);
const LOCKED_BY_REFUSAL: &str = "The lie was refused, but it locked the key's owner out.";

impl Stage<'_> {
    pub fn observe(&self, case: &Case) -> Result<Observation> {
        let scenario = catalogue::of(case);
        let mut observation = self.play(case, scenario);
        for _ in 1..if scenario.is_race() { RACE_ROUNDS } else { 1 } {
            if matches!(&observation, Ok(lost) if lost.seen == Seen::Refused) {
                observation = self.play(case, scenario);
            }
        }
        match observation {
            Ok(observation) => Ok(observation),
            Err(Stop::Seen(observation)) => Ok(*observation),
            Err(Stop::Fatal(error)) => Err(error),
        }
    }

    fn play(&self, case: &Case, scenario: &'static Scenario) -> Staged<Observation> {
        if scenario.is_race() && self.site.is_serial() {
            return Err(Stop::inapplicable("The adapter serves one request at a time."));
        }
        if scenario.waits() {
            let habits = self.habits();
            self.lifetime(if case.when == When::Login { &habits.login } else { &habits.registration })?;
        }
        let registers =
            |it: &&Move| matches!(it, Move::Sign(_, signing) if signing.when == When::Registration);
        let lies = Vec::from_iter(case.setups().into_iter().chain(case.lie.clone()));
        let tokens = scenario.moves.iter().filter(registers).map(|_| self.new_token(&lies));
        let mut play = Play {
            tokens: tokens.collect::<Result<_>>()?,
            stage: self,
            case,
            scenario,
            cast: Cast::gather(self, case, scenario)?,
            asked: Vec::new(),
            logins: Vec::new(),
            observation: None,
            evidence: Evidence::default(),
        };
        let observation = play.run()?;
        play.cast.disband(self, case, observation.seen)?;
        Ok(observation)
    }

    /// When the challenge of these options must have expired.
    fn lifetime(&self, options: &Options) -> Staged<Duration> {
        match (self.settings.wait, options.timeout()) {
            (Some(wait), _) => Ok(wait),
            (None, Some(timeout)) if timeout <= LONGEST_WAIT => Ok(timeout + GRACE),
            _ => Err(Stop::inapplicable("The options give no timeout of 10 s or less: add --wait TIME.")),
        }
    }
}

struct Play<'a> {
    stage: &'a Stage<'a>,
    case: &'a Case,
    scenario: &'static Scenario,
    cast: Cast,
    /// One for each passkey that is yet to be made.
    tokens: Vec<Token>,
    /// Every answer to a request for options.
    asked: Vec<Option<Options>>,
    /// The requests of the honest logins.
    logins: Vec<(Instant, Exchange)>,
    /// That of the judged moves so far.
    observation: Option<Observation>,
    evidence: Evidence,
}

impl Play<'_> {
    fn run(&mut self) -> Staged<Observation> {
        let scenario = self.scenario;
        let played = scenario.moves.iter().try_for_each(|&it| self.make(it));
        let mut observation = match played {
            Ok(()) => self.observation.take().unwrap_or_else(|| self.nothing_wrong()),
            Err(Stop::Seen(observation)) => *observation,
            Err(fatal) => return Err(fatal),
        };
        let is_answer = matches!(observation.seen, Seen::Accepted | Seen::Refused | Seen::Broke);
        if is_answer
            && !scenario.is_inspection()
            && self.cast.has(Passkey::Alices)
            && !self.may_ask_later(&observation)
        {
            observation = self.ask_alice(observation)?;
        }
        observation.evidence = std::mem::take(&mut self.evidence);
        observation
            .evidence
            .tell(self.cast.exchanges().chain(self.logins.drain(..).map(|it| ("honest login", it))));
        Ok(observation)
    }

    /// What a scenario shows in which nobody intruded and nobody was locked out.
    fn nothing_wrong(&self) -> Observation {
        Observation::new(if self.case.right == Some(Answer::Accept) { Seen::Accepted } else { Seen::Refused })
    }

    fn may_ask_later(&self, observation: &Observation) -> bool {
        // A finding says at once what it did to her.
        (observation.seen == Seen::Refused || self.case.right != Some(Answer::Reject))
            && self.cast.is_unchanged()
            && self.stage.victims().put_off(self.cast.account(User::Alice), &self.case.name)
    }

    /// Sees whether Alice still gets in. That also shows that the site is well.
    fn ask_alice(&mut self, mut observation: Observation) -> Staged<Observation> {
        let lockout = match self.works(Passkey::Alices, &[]) {
            Ok(()) => return Ok(observation),
            Err(Stop::Seen(lockout)) => lockout,
            Err(fatal) => return Err(fatal),
        };
        // A site may disable a key that it has seen a clone of (WebAuthn 7.2 step 22).
        if self.cast.has_shown_clone {
            return Ok(observation);
        }
        if observation.seen == Seen::Accepted && self.case.right != Some(Answer::Accept) {
            let facts = [observation.fact.take(), lockout.fact];
            observation.fact = Some(facts.into_iter().flatten().collect::<Vec<_>>().join(" "));
            return Ok(observation);
        }
        // The harm of a lie is that of its getting in.
        let is_refused_lie = self.case.lie.is_some() && observation.seen != Seen::Accepted;
        Ok(Observation { harm: is_refused_lie.then_some((Grade::High, LOCKED_BY_REFUSAL)), ..*lockout })
    }

    fn make(&mut self, it: Move) -> Staged<()> {
        match it {
            Move::Ask(who, when, user) => self.ask(who, when, user).map_err(unstaged),
            Move::MayAsk(who, when, user) => match self.ask(who, when, user) {
                Err(Stop::Seen(seen)) if seen.seen != Seen::Hung => {
                    self.asked.push(None);
                    Ok(())
                }
                asked => asked,
            },
            Move::TryAsk(who, when, user) => self.ask(who, when, user),
            Move::Sign(who, signing) => self.sign(who, signing),
            Move::Post(who) => self.post(who).map_err(unstaged),
            Move::MayPost(who) => self.send(who).map(drop),
            Move::Try(who) => self.try_post(who),
            Move::Intrude(who) => self.intrude(who),
            Move::Race(one, other) => self.race(one, other),
            Move::Peek(who) => self.peek(who),
            Move::Taken => self.taken(),
            Move::Then(moves) => moves.iter().try_for_each(|&it| self.make(it)),
            Move::Inspect(inspection) => {
                let alices_id = self.cast.key(Passkey::Alices).ok().map(|key| &key.id);
                let alices_name = &self.cast.name(User::Alice);
                let flaw = inspection(&Asked { options: &self.asked, alices_name, alices_id });
                self.observation = flaw.map(|flaw| Observation::of(Seen::Accepted, flaw));
                Ok(())
            }
            Move::Works(passkey) => self.works(passkey, &[]),
            Move::LogIn(passkey, lies) => self.works(passkey, &Fault::parse_list(lies)?).map_err(unstaged),
            Move::Copy(from, to) => {
                self.cast.copy(from, to);
                Ok(())
            }
            Move::Hand(from, to) => {
                self.cast[to].response = self.cast[from].response.clone();
                Ok(())
            }
            Move::Forget(who) => {
                self.cast[who].visit.state.take();
                Ok(())
            }
            Move::Remove(who, passkey) => self.remove(who, passkey, true).map_err(unstaged),
            Move::MayRemove(who, passkey) => self.remove(who, passkey, false),
            Move::Advance(passkey, steps) => self.advance(passkey, steps),
            Move::Wait(who) => {
                self.stage.sleep(self.stage.lifetime(self.cast[who].options(self.case.when, self.stage))?)
            }
            Move::Prelude => self.prelude().map_err(unstaged),
        }
    }

    fn names_user(&self) -> bool {
        self.stage.habits().names_user && self.case.name.variant != Variant::Usernameless
    }

    fn ask(&mut self, who: Visitor, when: When, user: User) -> Staged<()> {
        let name = if user == User::Nobody { self.stage.new_name() } else { self.cast.name(user) };
        let name = (when == When::Registration || self.names_user()).then_some(name);
        let options = self.stage.ask(&mut self.cast[who].visit, when, name.as_deref())?;
        self.asked.push(Some(options.clone()));
        self.cast[who].asked.push((when, user, options));
        Ok(())
    }

    fn remove(&mut self, who: Visitor, passkey: Passkey, is_needed: bool) -> Staged<()> {
        let action = Action::Remove { id: self.cast.key(passkey)?.id.encode() };
        let visit = &mut self.cast[who].visit;
        let reply = if is_needed {
            self.stage.insist(visit, &action)?
        } else {
            self.stage.attempt(visit, &action)?
        };
        // A stranger's removal is all that some scenarios judge.
        if reply.status == Status::Cannot && passkey == Passkey::Alices {
            return Err(Stop::inapplicable("The site has no action remove."));
        }
        if reply.status == Status::Ok {
            self.cast.removed.push(passkey);
        }
        Ok(())
    }

    fn advance(&self, passkey: Passkey, steps: u32) -> Staged<()> {
        let token = &self.cast.key(passkey)?.token;
        Ok(token.set_counter(token.counter()?.saturating_add(steps))?)
    }

    /// An account's key has logged in once, so after this its stored counter is not that of its registration.
    fn prelude(&mut self) -> Staged<()> {
        if let Some(earlier) = self.case.follows() {
            self.cast.has_spoilt_keys = true;
            self.works(Passkey::Alices, std::slice::from_ref(&earlier))?;
            self.cast.key(Passkey::Alices)?.token.set_counter(earlier.fixed_counter().unwrap_or_default())?;
        }
        self.advance(Passkey::Alices, self.case.counter_jump().unwrap_or(0))?;
        if self.case.follows_honest() { self.works(Passkey::Alices, &[]) } else { Ok(()) }
    }

    /// A new visitor logs in with the passkey, which must lead to its owner's account.
    fn works(&mut self, passkey: Passkey, lies: &[Fault]) -> Staged<()> {
        let (stage, key, owner) =
            (self.stage, self.cast.key(passkey)?.clone(), self.cast.owner(passkey).clone());
        let user = self.names_user().then_some(owner.name.as_str());
        // Only a registration can hand a key to another account.
        let asks_who = stage.habits().tells_who && self.case.step == Some(Step::OneOwner);
        let mut visit = Visit::default();
        let done = stage.honestly(|| {
            visit = Visit::default();
            let login = stage.log_in(&mut visit, &key, user, lies);
            if passkey == Passkey::Alices {
                stage.victims().note_login(&owner, login.is_ok());
            }
            login?;
            match asks_who.then(|| stage.whoami(&mut visit)).transpose()?.flatten() {
                Some(who) if !owner.is_called(&who) => {
                    Err(Stop::seen(Seen::Refused, format!("It led into {}.", self.cast.account_called(&who))))
                }
                _ => Ok(()),
            }
        });
        self.logins.append(&mut visit.exchanges);
        let Err(Stop::Seen(failure)) = done else { return done };
        self.cast.is_spoilt = true;
        stage.check_alive()?;
        let which =
            if passkey == Passkey::Alices { "Alice's passkey no longer" } else { "The new passkey never" };
        Err(Stop::seen(Seen::LockedOut, format!("{which} logged in. {}", failure.fact.unwrap_or_default())))
    }
}

/// A move that the staging needs has failed. If the site refuses it every time, it lacks what the scenario tests.
fn unstaged(stop: Stop) -> Stop {
    let Stop::Seen(mut failure) = stop else { return stop };
    if matches!(failure.seen, Seen::Refused | Seen::LockedOut) {
        failure.is_final = failure.seen == Seen::LockedOut;
        failure.seen = Seen::Missed;
        failure.is_inapplicable = true;
        failure.fact = failure.fact.map(|fact| format!("It could not be staged. {fact}"));
    }
    Stop::Seen(failure)
}

impl Evidence {
    /// Takes the requests of all visitors, in the order of their answers.
    fn tell(&mut self, exchanges: impl Iterator<Item = (&'static str, (Instant, Exchange))>) {
        let mut exchanges: Vec<_> = exchanges.collect();
        exchanges.sort_by_key(|(_, (time, _))| *time);
        for (who, (_, exchange)) in exchanges {
            let answer = exchange.answer.lines().next().unwrap_or_default();
            let answer = &answer[..answer.floor_char_boundary(200)];
            self.output += &format!("{who}: {} -> {} {answer}\n", exchange.request, exchange.status);
            self.exchanges.push((who, exchange));
        }
    }
}
