//! Runs the logins in an order in which each proves something, and judges them.

use anyhow::Result;
use sk_soft_token::{Client, ClientLie, CoseAlgorithm, Fault, Step, Token, When};

use super::Check;
use super::accounts::Accounts;
use super::cases::{Answer, Case};
use super::login::{Login, Runner};
use super::outcome::{Outcome, Verdict};
use super::report::Report;
use super::usual::Usual;

/// An honest r has either shape. A verifier that fails on one would fail any login at random, so these
/// cases go first, and once one has failed every signature gets the other's shape.
const R_SHAPES: [&str; 2] = ["high-r", "low-r"];

/// A registration that every server refuses.
const HOPELESS: &str = "create:wrong-type,create:other-challenge,create:origin=other,create:wrong-rp";

pub fn run(check: &Check, token: &Token, cases: Vec<Case>) -> Result<Report> {
    let mut session = Session {
        check,
        token,
        runner: Runner::new(check, token)?,
        outcomes: Vec::new(),
        trouble: None,
        confirmed: 0,
        usual: Usual::default(),
        accounts: Accounts::default(),
        stops_at_refusal: None,
    };
    let first_flaw = session.begin()?;
    let cases = session.fit(cases)?;

    let mut order: Vec<_> = cases.iter().collect();
    // An honest key has a zero in x now and then too, and a server that fails on it would end the check early.
    let can_wait = |case: &Case| other_r_shape(&case.fault).is_none() && case.fault.kind().name != "zero-x";
    order.sort_by_key(|case| (case.is_malformed(), case.leaves_mark(), can_wait(case)));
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
    Ok(Report::new(outcomes, trouble, &usual, !check.only.is_empty()))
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
    accounts: Accounts,
    /// Whether the command ends when its registration is refused, once that has been tried.
    stops_at_refusal: Option<bool>,
}

impl Session<'_> {
    fn is_confirmed(&self) -> bool {
        self.confirmed == self.outcomes.len()
    }

    /// Runs the first honest login. If that gets in only with one shape of r, gives what went wrong without.
    fn begin(&mut self) -> Result<Option<String>> {
        self.honest()?;
        let may_be_r = self.usual.counter.is_some() && self.has_shapes();
        let Some(flaw) = self.trouble.clone().filter(|_| may_be_r) else { return Ok(None) };
        for shape in R_SHAPES {
            self.runner.lease.set_usual_shape(&shape.parse()?)?;
            if self.log_in(&[])?.flaw_as_honest().is_none() {
                self.trouble = None;
                return Ok(Some(flaw));
            }
        }
        Ok(None)
    }

    fn has_shapes(&self) -> bool {
        self.usual.algorithm.is_none_or(|algorithm| algorithm == CoseAlgorithm::Es256)
    }

    /// The cases that the honest run shows to be possible, in the order of the report.
    fn fit(&mut self, mut cases: Vec<Case>) -> Result<Vec<Case>> {
        // A command may register only the first time. If it does so again, there is a second account.
        if self.usual.registers() {
            self.honest()?;
        }
        let wants_other = self.check.only.is_empty() && self.check.other_key.is_empty();
        if let Some(other) = self.accounts.other().filter(|_| wants_other && self.usual.has_new_account()) {
            cases.push(Case::of(&format!("other-key={}", other.short_id()).parse()?));
        }
        let mut cases: Vec<_> = cases.into_iter().filter_map(|case| self.usual.fit(case)).collect();
        if self.usual.is_passkey() {
            let steps = self.usual.steps();
            cases.sort_by_key(|case| {
                steps.iter().position(|&it| Some(it) == case.place()).unwrap_or(usize::MAX)
            });
        }
        Ok(cases)
    }

    fn log_in(&mut self, faults: &[Fault]) -> Result<Login> {
        let mut login = self.runner.log_in(faults)?;
        self.accounts.add(
            self.token,
            login.added.take(),
            faults.is_empty() && login.answer == Answer::Accept,
        )?;
        Ok(login)
    }

    fn honest(&mut self) -> Result<()> {
        if self.trouble.is_some() {
            return Ok(());
        }
        let login = self.log_in(&[])?;
        self.trouble = login.flaw_as_honest();
        // A run that failed half-way says less than the one before it.
        if let Some(usual) =
            Usual::of(&login, self.token)?.filter(|_| self.trouble.is_none() || !self.usual.is_passkey())
        {
            self.usual = usual;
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
            (outcome.why, outcome.inapplicable) = (Some(why), true);
        } else {
            self.prepare(case)?;
            if self.trouble.is_none() {
                let mut login = self.lie(case)?;
                let doubt = self.attribute(&mut login, case)?;
                self.judge(login, doubt, &mut outcome);
                self.adapt(&outcome)?;
            }
        }
        // A case that was not run needs no honest login after it.
        self.confirmed += usize::from(self.is_confirmed() && outcome.observed.is_none());
        // A web server may limit failed logins for a while, and be well again by the next honest one.
        let confirms_now = self.usual.is_passkey() && outcome.observed.is_some_and(|it| it != Answer::Accept);
        self.outcomes.push(outcome);
        if confirms_now { self.honest() } else { Ok(()) }
    }

    /// Why this key cannot give the case.
    fn obstacle(&self, case: &Case) -> Option<String> {
        if let Some(setup) = case.setup.as_ref().filter(|setup| self.was_refused(setup)) {
            return Some(format!("It needs {setup}, which did not get in."));
        }
        let is_trial = case.step() == Some(Step::Counter);
        let is_passed =
            |last| case.right_answer() == Some(Answer::Accept) && case.fault.fixed_counter() <= Some(last);
        let lacks_shapes = case.fault.needs_ecdsa() && !self.has_shapes() && case.setup.is_none();
        let why = match self.usual.counter {
            _ if lacks_shapes && self.usual.algorithm == Some(CoseAlgorithm::Ed25519) => {
                "An Ed25519 signature has one shape."
            }
            _ if lacks_shapes => "Only an ES256 signature can be given a shape.",
            Some(0) if is_trial => "The key has no counter.",
            _ if is_trial && self.usual.starts_without_counter() => {
                "The key reports no counter when it registers."
            }
            Some(last) if is_trial && is_passed(last) => "The honest logins' counter is past this one.",
            _ => return None,
        };
        Some(why.into())
    }

    fn was_refused(&self, fault: &Fault) -> bool {
        self.outcomes.iter().any(|it| it.fault == *fault && it.fired && it.observed == Some(Answer::Reject))
    }

    /// Runs the login of a case. The user handle could be what gives another account's key away, so that
    /// key is tried with its own, with none and with the honest one, until it gets in.
    fn lie(&mut self, case: &Case) -> Result<Login> {
        let told = || case.told.clone();
        let mut login = self.log_in(&Vec::from_iter(case.setup.clone().into_iter().chain([told()])))?;
        if case.fault.client_lie() == Some(ClientLie::OtherKey) && self.usual.has_allow_list() {
            for handle in ["no-user-handle", "wrong-user-handle"] {
                if login.answer == Answer::Reject && !login.crashed {
                    login = self.log_in(&[handle.parse()?, told()])?;
                }
            }
        }
        Ok(login)
    }

    /// Makes the answer of `login` the server's answer to the lie, or says why it cannot be known.
    fn attribute(&mut self, login: &mut Login, case: &Case) -> Result<Option<String>> {
        if case.fault.when() == When::Registration
            && let Some(later) = login.login_after_registration()
        {
            let is_other_key =
                later.is_ok() && later.key != login.registration().and_then(|it| it.key.clone());
            // A command that stops at a refusal has shown, by going on, that there was none.
            let is_about_taking = case.right_answer() != Some(Answer::Accept);
            let is_unclear = login.answer == Answer::Reject || login.answer == Answer::Accept && is_other_key;
            if is_about_taking && is_unclear && self.stops_at_refusal()? {
                login.answer = Answer::Accept;
            } else if is_other_key && self.usual.has_new_account() {
                return Ok(Some(
                    "The command logged in with another key than the one that it registered.".into(),
                ));
            }
        }
        Ok(login.own_refusal().map(|reason| format!("The client itself refused, not the server: {reason}.")))
    }

    fn stops_at_refusal(&mut self) -> Result<bool> {
        if self.stops_at_refusal.is_none() {
            let login = self.log_in(&Fault::parse_list(HOPELESS)?)?;
            self.stops_at_refusal = Some(login.login_after_registration().is_none());
        }
        Ok(self.stops_at_refusal == Some(true))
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

    fn judge(&self, mut login: Login, doubt: Option<String>, outcome: &mut Outcome) {
        // A client that gave up after its probe has shown the verifier nothing.
        let signs = self.usual.counter.is_some();
        login.journal.retain(|entry| !(signs && entry.operation == "probe" && entry.is_ok()));
        outcome.same_data = login.journal.iter().any(|entry| entry.same_data && entry.faults == ["replay"]);
        let same_data = outcome.same_data || self.outcomes.iter().any(|earlier| earlier.same_data);
        outcome.mishap = login.crashed.then_some("crashed the login");
        outcome.caveat = self.caveat(&outcome.fault, &login);

        let (case, miss) = (&outcome.case, login.miss(&outcome.case.told).or(doubt));
        outcome.fired = miss.is_none();
        outcome.inapplicable = login.declined(&case.fault) && case.fault.needs_ecdsa();
        // Another program may give up by itself when the key that it wants is not listed.
        // So may a browser that sees what the key has done to a registration.
        outcome.reached_server = match case.fault.when() {
            When::Registration => self.usual.client.is_some(),
            _ => login.signature().is_some() || self.usual.client != Some(Client::Listing),
        };
        if case.is_excused && outcome.expected != Answer::Policy && login.answer != Answer::Timeout {
            outcome.expected = login.answer;
        }
        (outcome.verdict, outcome.why) = match login.answer {
            _ if miss.is_some() => (Verdict::NotExercised, miss),
            Answer::Timeout => (Verdict::Finding, Some("The login hung, which is no refusal.".into())),
            _ if login.crashed => (Verdict::Finding, Some("The login crashed, which is no refusal.".into())),
            answer if answer == outcome.expected => (Verdict::Pass, None),
            _ if outcome.expected == Answer::Policy => (Verdict::Policy, Some(case.why())),
            _ if same_data && case.step() == Some(Step::Challenge) && case.needs_honest_run() => {
                let hint =
                    "The key was given the same data to sign both times, so the challenge is constant.";
                (Verdict::Finding, Some(format!("{} {hint}", case.why())))
            }
            _ => (Verdict::Finding, Some(case.why())),
        };
        outcome.observed = Some(login.answer);
        outcome.output = login.output;
    }

    /// Another account's key must differ from the honest one in nothing else that a server may refuse.
    fn caveat(&self, fault: &Fault, login: &Login) -> Option<&'static str> {
        let other = fault.value().filter(|_| fault.client_lie() == Some(ClientLie::OtherKey))?;
        let other = self.token.select_key(Some(other)).ok()?;
        if Some(other.cose_algorithm()) != self.usual.algorithm {
            Some("The other key has another algorithm, which may be what the server refused.")
        } else {
            (login.signature()?.flags != self.usual.flags)
                .then_some("The other key signed with other flags, which may be what the server refused.")
        }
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
