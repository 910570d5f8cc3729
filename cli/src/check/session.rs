//! Runs the logins in an order in which each proves something, and judges them.

use anyhow::Result;
use sk_soft_token::{Algorithm, Client, Fault, Step, Token};

use super::Check;
use super::cases::{Answer, Case};
use super::login::{Login, Runner};
use super::outcome::{Outcome, Verdict};
use super::report::Report;

/// An honest r has either shape. A verifier that fails on one would fail any login at random, so these
/// cases go first, and once one has failed every signature gets the other's shape.
const R_SHAPES: [&str; 2] = ["high-r", "low-r"];

pub fn run(check: &Check, token: &Token, mut cases: Vec<Case>) -> Result<Report> {
    let mut session = Session {
        check,
        token,
        runner: Runner::new(check, token)?,
        outcomes: Vec::new(),
        trouble: None,
        confirmed: 0,
        usual: Usual::default(),
        same_data: false,
    };
    let first_flaw = session.begin()?;
    cases.retain(|case| case.suits(session.usual.client));

    let mut order: Vec<_> = cases.iter().collect();
    order.sort_by_key(|case| (case.is_malformed(), case.leaves_mark(), other_r_shape(&case.fault).is_none()));
    for case in order {
        session.case(case)?;
    }
    if !session.is_confirmed() {
        session.honest()?;
    }

    let Session { mut outcomes, trouble, usual, .. } = session;
    let explained =
        |case: &Outcome| other_r_shape(&case.fault).is_some() && case.observed == Some(Answer::Reject);
    let trouble = trouble.or(first_flaw.filter(|_| !outcomes.iter().any(explained)));
    outcomes.sort_by_key(|outcome| cases.iter().position(|case| case.fault == outcome.fault));
    Ok(Report::new(outcomes, trouble, usual.client, !check.only.is_empty()))
}

fn other_r_shape(fault: &Fault) -> Option<&'static str> {
    R_SHAPES.iter().position(|&shape| shape == fault.kind().name).map(|place| R_SHAPES[1 - place])
}

struct Session<'a> {
    check: &'a Check,
    token: &'a Token,
    runner: Runner<'a>,
    outcomes: Vec<Outcome>,
    trouble: Option<String>,
    /// How many of the cases have had a good honest login after them.
    confirmed: usize,
    usual: Usual,
    /// Whether the key has been asked to sign the same data in two logins.
    same_data: bool,
}

/// What the latest honest login was like.
#[derive(Default)]
struct Usual {
    client: Option<Client>,
    /// `None` if it asks for no signature proper, but at most for silent ones.
    counter: Option<u32>,
    is_ed25519: bool,
}

impl Session<'_> {
    fn is_confirmed(&self) -> bool {
        self.confirmed == self.outcomes.len()
    }

    /// Runs the first honest login. If that gets in only with one shape of r, gives what went wrong without.
    fn begin(&mut self) -> Result<Option<String>> {
        self.honest()?;
        let may_be_r = self.usual.counter.is_some() && !self.usual.is_ed25519;
        let Some(flaw) = self.trouble.clone().filter(|_| may_be_r) else { return Ok(None) };
        for shape in R_SHAPES {
            self.runner.lease.set_usual_shape(&shape.parse()?)?;
            if self.runner.log_in(None)?.flaw_as_honest().is_none() {
                self.trouble = None;
                return Ok(Some(flaw));
            }
        }
        Ok(None)
    }

    fn honest(&mut self) -> Result<()> {
        if self.trouble.is_some() {
            return Ok(());
        }
        let login = self.runner.log_in(None)?;
        self.trouble = login.flaw_as_honest();
        if let Some(signature) = login.signature() {
            let key = self.token.last_honest_credential()?;
            let is_ed25519 = key.is_some_and(|key| key.algorithm() == Algorithm::Ed25519);
            self.usual = Usual { client: login.client(), counter: signature.counter, is_ed25519 };
        }
        if self.trouble.is_some() {
            self.outcomes[self.confirmed..].iter_mut().for_each(Outcome::doubt);
        }
        self.confirmed = self.outcomes.len();
        Ok(())
    }

    fn case(&mut self, case: &Case) -> Result<()> {
        let mut outcome = Outcome::new(case, self.check.reproducer(self.token, case)?);
        if let Some(why) = self.obstacle(case) {
            (outcome.why, outcome.inapplicable) = (Some(why.into()), true);
        } else {
            self.prepare(case)?;
            if self.trouble.is_none() {
                let login = self.runner.log_in(Some(&case.fault))?;
                self.judge(login, &mut outcome);
                self.adapt(&outcome)?;
            }
        }
        // A case that was not run needs no honest login after it.
        self.confirmed += usize::from(self.is_confirmed() && outcome.observed.is_none());
        self.outcomes.push(outcome);
        Ok(())
    }

    /// Why this key cannot give the case.
    fn obstacle(&self, case: &Case) -> Option<&'static str> {
        let is_trial = case.step() == Some(Step::Counter);
        let is_passed =
            |last| case.right_answer() == Some(Answer::Accept) && case.fault.fixed_counter() <= Some(last);
        match self.usual.counter {
            _ if case.fault.needs_ecdsa() && self.usual.is_ed25519 => {
                Some("An Ed25519 signature has one shape.")
            }
            Some(0) if is_trial => Some("The key has no counter."),
            Some(last) if is_trial && is_passed(last) => Some("The honest logins' counter is past this one."),
            _ => None,
        }
    }

    fn prepare(&mut self, case: &Case) -> Result<()> {
        // A longer rollback first jumps ahead, so as to land just above every counter before the jump.
        let steps = case.fault.counter_steps_back().filter(|&steps| steps > 1 && case.trial.is_some());
        if let Some(steps) = steps.filter(|_| self.trouble.is_none()) {
            let counter = self.token.counter()?;
            self.token.set_counter(counter.checked_add(steps + 1).unwrap_or(counter))?;
        }
        if steps.is_some() || case.needs_honest_run() && !self.is_confirmed() {
            self.honest()?;
        }
        Ok(())
    }

    fn judge(&mut self, mut login: Login, outcome: &mut Outcome) {
        // A client that gave up after its probe has shown the verifier nothing.
        let signs = self.usual.counter.is_some();
        login.journal.retain(|entry| !(signs && entry.operation == "probe" && entry.is_ok()));
        self.same_data |= login.journal.iter().any(|entry| entry.same_data && entry.faults == ["replay"]);

        let (case, miss) = (&outcome.case, login.miss(&outcome.fault));
        outcome.fired = miss.is_none();
        outcome.inapplicable = login.declined(&case.fault) && case.fault.needs_ecdsa();
        // Another program may give up by itself when the key that it wants is not listed.
        outcome.reached_server = login.signature().is_some() || self.usual.client != Some(Client::Listing);
        if case.is_excused && login.answer != Answer::Timeout {
            outcome.expected = login.answer;
        }
        (outcome.verdict, outcome.why) = match login.answer {
            _ if miss.is_some() => (Verdict::NotExercised, miss),
            Answer::Timeout => (Verdict::Finding, Some("The login hung, which is no refusal.".into())),
            _ if login.crashed => (Verdict::Finding, Some("The login crashed, which is no refusal.".into())),
            answer if answer == outcome.expected => (Verdict::Pass, None),
            _ if self.same_data && case.step() == Some(Step::Challenge) && case.needs_honest_run() => {
                let hint =
                    "The key was given the same data to sign both times, so the challenge is constant.";
                (Verdict::Finding, Some(format!("{} {hint}", case.why())))
            }
            _ => (Verdict::Finding, Some(case.why())),
        };
        outcome.observed = Some(login.answer);
        outcome.output = login.output;
    }

    /// Keeps the honest login working after what the case has shown or done.
    fn adapt(&self, outcome: &Outcome) -> Result<()> {
        match (outcome.observed, other_r_shape(&outcome.fault), outcome.fault.fixed_counter()) {
            (Some(Answer::Reject), Some(shape), _) => self.runner.lease.set_usual_shape(&shape.parse()?)?,
            (Some(Answer::Accept), _, Some(stored))
                if stored > self.token.counter()? && outcome.case.leaves_mark() =>
            {
                self.token.set_counter(stored)?;
            }
            _ => {}
        }
        Ok(())
    }
}
