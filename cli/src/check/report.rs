//! What the runs amount to. This is also the JSON output.

use serde::Serialize;

use super::outcome::{Outcome, Verdict};
use super::steps::{self, Status, StepReport};
use super::usual::Usual;
use crate::process::Exit;

pub const UNJUDGED: Exit = Exit::Code(2);

#[derive(Serialize)]
pub struct Report {
    pub steps: Vec<StepReport>,
    pub cases: Vec<Outcome>,
    /// What kept the login from being judged.
    pub trouble: Option<String>,
}

impl Report {
    /// `is_partial` says that `--only` chose the cases.
    pub fn new(cases: Vec<Outcome>, trouble: Option<String>, usual: &Usual, is_partial: bool) -> Self {
        let steps = steps::judge(&cases, usual, is_partial);
        Self { trouble: trouble.or_else(|| gap(&cases)), steps, cases }
    }

    /// The report of a check that could not run.
    pub fn of_mishap(trouble: String) -> Self {
        Self { steps: steps::none_tested(&trouble), cases: Vec::new(), trouble: Some(trouble) }
    }

    pub fn with(&self, verdict: Verdict) -> impl Iterator<Item = &Outcome> {
        self.cases.iter().filter(move |case| case.verdict == verdict)
    }

    pub fn untested(&self) -> impl Iterator<Item = &StepReport> {
        self.steps.iter().filter(|step| step.status == Status::NotTested)
    }

    /// Makes a step that was not tested a trouble.
    pub fn demand_every_step(&mut self) {
        let names: Vec<_> = self.untested().map(|step| step.name.as_str()).collect();
        if self.trouble.is_none() && !names.is_empty() {
            self.trouble =
                Some(format!("--strict wants every step tested, and these were not: {}", names.join(", ")));
        }
    }

    pub fn exit(&self) -> Exit {
        match (self.with(Verdict::Finding).next(), &self.trouble) {
            (Some(_), _) => Exit::FAILURE,
            (None, Some(_)) => UNJUDGED,
            (None, None) => Exit::SUCCESS,
        }
    }
}

/// Tells of cases that should have fired and did not, which would otherwise pass in silence.
fn gap(cases: &[Outcome]) -> Option<String> {
    let idle = || cases.iter().filter(|case| case.verdict == Verdict::NotExercised);
    match (cases.len() - idle().count(), idle().filter(|case| !case.inapplicable).count()) {
        (0, 0) if idle().all(|case| case.fault.needs_ecdsa()) => {
            Some("nothing could be judged: these cases need an ECDSA key".into())
        }
        (0, 0) => Some("nothing could be judged: this key cannot give these cases".into()),
        (0, _) => Some("no fault fired: does the login use this token? See `sk-soft status`".into()),
        (_, 0) => None,
        (_, missed) => {
            Some(format!("the fault never fired in {missed} of the cases, so the check is incomplete"))
        }
    }
}
