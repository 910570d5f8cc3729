//! One thing to try, and the answer that it should get.

use std::sync::LazyLock;

use sk_soft_token::attestation::Attestation;
use sk_soft_token::{ClientLie, ClientTrial, Conduct, Fault, FaultKind, Step, Trial, When};

use super::name::{Answer, Name, Subject, Variant};
use super::{damage, postgres};
use crate::scenario::Scenario;

#[derive(Debug, Clone)]
pub struct Case {
    pub name: Name,
    pub when: When,
    /// `None` for a fault that only `--expect` knows.
    pub step: Option<Step>,
    /// What a right server answers; `None` if nobody can say.
    pub right: Option<Answer>,
    pub expected: Answer,
    /// Why the other answer matters.
    pub harm: String,
    /// The catalogue's trial of its fault.
    pub trial: Option<&'static Trial>,
    /// Set if it tests a client.
    pub client: Option<ClientTrial>,
    /// The fault that is set for it: the one in its name, with a value that suits the key.
    pub lie: Option<Fault>,
    /// A fault for the other ceremony that makes way for it.
    pub setup: Option<Fault>,
    /// Whether `--expect` names it.
    pub is_named: bool,
    /// Whether `--expect` names another case that shows the same flaw, so that either answer passes.
    pub is_excused: bool,
    /// Why it cannot be tried.
    pub obstacle: Option<String>,
}

impl Case {
    pub(super) fn new(name: Name, when: When, step: Option<Step>, expected: Answer, harm: &str) -> Self {
        Self {
            name,
            when,
            step,
            right: Some(expected).filter(|&it| step.is_some() && it != Answer::Policy),
            expected,
            harm: harm.to_owned(),
            trial: None,
            client: None,
            lie: None,
            setup: None,
            is_named: false,
            is_excused: false,
            obstacle: None,
        }
    }

    pub fn of_fault(fault: Fault, trial: Option<&'static Trial>) -> Self {
        let expected = match trial {
            Some(trial) if trial.is_policy => Answer::Policy,
            Some(trial) if trial.accept => Answer::Accept,
            _ => Answer::Reject,
        };
        let (step, harm) = (trial.map(|trial| trial.step), trial.map_or("", |trial| trial.harm));
        let case = Self::new(fault.clone().into(), fault.when(), step, expected, harm);
        let format = trial.and_then(|trial| Attestation::from_name(trial.format?));
        Self { trial, lie: Some(fault), ..case }.in_variant(format.map_or(Variant::Plain, Variant::Format))
    }

    pub fn of_scenario(scenario: &'static Scenario) -> Self {
        let name = Subject::Scenario(scenario).into();
        Self::new(name, scenario.when(), Some(scenario.step), scenario.right, scenario.harm)
    }

    /// Every trial of the catalogue whose fault needs no value from the user.
    pub fn catalogue() -> &'static [Self] {
        static CASES: LazyLock<Vec<Case>> = LazyLock::new(Case::read_catalogue);
        &CASES
    }

    fn read_catalogue() -> Vec<Self> {
        let mut cases = Vec::new();
        for when in [When::Registration, When::Login] {
            for kind in FaultKind::all() {
                for trial in kind.trials.iter().filter(|trial| trial.when.covers(when)) {
                    if let Some(fault) = write(kind, when, trial.value) {
                        cases.push(Self::of_fault(fault, Some(trial)));
                    }
                }
            }
        }
        cases
    }

    /// The cases that a fault may be, as its trials differ in their premises. A client's lie with a value
    /// of the user's own has its first trial.
    pub fn candidates(fault: &Fault) -> Vec<Self> {
        let (kind, when) = (fault.kind(), fault.when());
        let mut trials = kind.trials.iter().filter(|trial| trial.when.covers(when));
        let is_own = |trial: &&Trial| write(kind, when, trial.value).as_ref() == Some(fault);
        let own: Vec<_> = trials.clone().filter(is_own).map(Some).collect();
        let other = match fault.damage() {
            Some(damage) if postgres::has(damage) => postgres::trial(damage),
            Some(_) => damage::trial(fault),
            None => trials.next().filter(|_| fault.client_lie().is_some()),
        };
        let trials = if own.is_empty() { vec![other] } else { own };
        let in_formats = damage::in_formats().filter(|case| case.lie.as_ref() == Some(fault));
        trials.into_iter().map(|trial| Self::of_fault(fault.clone(), trial)).chain(in_formats).collect()
    }

    pub fn in_variant(mut self, variant: Variant) -> Self {
        self.name.variant = variant;
        self
    }

    /// The faults that are set beside its lie: its `setup`, and in a format also the trial's own.
    pub fn setups(&self) -> Vec<Fault> {
        let own = self.format_choice().and_then(|_| self.trial?.setup?.parse().ok());
        self.setup.iter().cloned().chain(own).collect()
    }

    pub fn scenario(&self) -> Option<&'static Scenario> {
        match self.name.subject {
            Subject::Scenario(scenario) => Some(scenario),
            _ => None,
        }
    }

    /// Its step, and the ceremony of that.
    pub fn place(&self) -> Option<(When, Step)> {
        Some((self.when, self.step?))
    }

    /// Whether `--expect` has given it an answer that is not the catalogue's.
    pub fn is_overruled(&self) -> bool {
        self.is_named && self.right != Some(self.expected)
    }

    /// Whether a client may wait under it for as long as it likes.
    pub fn may_wait(&self) -> bool {
        self.expected == Answer::Policy && self.client.is_some_and(|trial| trial.conduct == Conduct::Silent)
    }

    pub fn leaves_mark(&self) -> bool {
        self.trial.is_some_and(|trial| trial.leaves_mark)
    }

    /// Whether honest ceremonies go wrong by chance if the server gets this one wrong.
    pub fn is_common(&self) -> bool {
        self.trial.is_some_and(|trial| trial.is_common) || self.scenario().is_some_and(|it| it.is_common)
    }

    /// Whether the server may not live through it.
    pub fn is_malformed(&self) -> bool {
        self.tells(ClientLie::TruncatedAssertion) || self.is_postgres_damage()
    }

    pub fn is_postgres_damage(&self) -> bool {
        self.lie.as_ref().and_then(Fault::damage).is_some_and(postgres::has)
    }

    pub fn is_damage(&self) -> bool {
        self.lie.as_ref().is_some_and(|lie| lie.damage().is_some())
    }

    pub fn tells(&self, lie: ClientLie) -> bool {
        self.lie.as_ref().is_some_and(|fault| fault.client_lie() == Some(lie))
    }

    /// Whether the lie is measured against the latest honest ceremony that the server took.
    pub fn follows_honest(&self) -> bool {
        let is_counter = |lie: &Fault| lie.counter_steps_back().or(lie.fixed_counter()).is_some();
        self.trial.is_some_and(|trial| trial.follows_honest)
            || self.is_malformed()
            || self.when == When::Login && self.lie.as_ref().is_some_and(is_counter)
    }

    /// A fault that the server must have taken first.
    pub fn follows(&self) -> Option<Fault> {
        self.trial?.follows?.parse().ok()
    }

    /// How far the counter jumps ahead first, so that a long rollback lands above every earlier counter.
    pub fn counter_jump(&self) -> Option<u32> {
        let steps = self.lie.as_ref()?.counter_steps_back()?;
        (steps > 1 && self.trial.is_some()).then_some(steps + 1)
    }

    /// The shape to give every signature, once the server has refused this case's.
    pub fn other_shape(&self) -> Option<Fault> {
        self.trial?.instead?.parse().ok()
    }

    /// Whether a server that is wrong on `other` is wrong on this one for the same cause.
    pub fn shares_flaw_of(&self, other: &Self) -> bool {
        let is_other = |name: &&str| name.parse().is_ok_and(|it: Name| it.subject == other.name.subject);
        let same_flaw_as = match (self.trial, self.scenario()) {
            (Some(trial), _) => trial.same_flaw_as,
            (_, Some(scenario)) => scenario.same_flaw_as,
            _ => &[],
        };
        let is_variant = other.name.variant == Variant::Plain && self.name.subject == other.name.subject;
        self.place() == other.place() && (is_variant || same_flaw_as.iter().any(is_other))
    }
}

/// `None` if the kind needs a value, and there is none.
pub fn write(kind: &FaultKind, when: When, value: Option<&str>) -> Option<Fault> {
    let value = value.map(|value| format!("={value}")).unwrap_or_default();
    format!("{}{}{value}", when.prefix(), kind.name).parse().ok()
}
