//! What the cases prove about each step of the verifier.

use serde::Serialize;
use sk_soft_token::{Client, Step};

use super::cases::Answer;
use super::outcome::{Outcome, Verdict};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// A case that no other step could have caught got the right answer, and none got the wrong one.
    Ok,
    Finding,
    NotTested,
}

#[derive(Serialize)]
pub struct StepReport {
    pub step: Step,
    pub name: String,
    pub status: Status,
    /// Whether it is a finding that `--expect` allows.
    pub expected: bool,
    /// The cases that the status rests on.
    pub cases: Vec<String>,
    /// What they showed, or why the step was not tested and how to test it.
    pub why: String,
}

impl StepReport {
    fn new(step: Step, status: Status, cases: &[&Outcome], why: String) -> Self {
        let expected = status == Status::Finding && cases.iter().all(|case| case.verdict == Verdict::Pass);
        let cases = cases.iter().map(|case| case.fault.to_string()).collect();
        Self { step, name: step.to_string(), status, expected, cases, why }
    }
}

pub fn judge(cases: &[Outcome], client: Option<Client>, is_partial: bool) -> Vec<StepReport> {
    let evidence = Evidence { cases, client, is_partial };
    Step::LOGIN.iter().map(|&step| evidence.judge(step)).collect()
}

pub fn none_tested(why: &str) -> Vec<StepReport> {
    Step::LOGIN.iter().map(|&step| StepReport::new(step, Status::NotTested, &[], why.into())).collect()
}

struct Evidence<'a> {
    cases: &'a [Outcome],
    client: Option<Client>,
    is_partial: bool,
}

impl Evidence<'_> {
    fn judge(&self, step: Step) -> StepReport {
        let pick =
            |wanted: &dyn Fn(&Outcome) -> bool| self.of(step).filter(|case| wanted(case)).collect::<Vec<_>>();
        let list = |cases: &[&Outcome], say: fn(&Outcome) -> String| {
            cases.iter().map(|case| say(case)).collect::<Vec<_>>().join(", ")
        };

        let faults = pick(&|case| {
            (case.went_wrong() || case.verdict == Verdict::Finding) && self.culprit(case).is_none()
        });
        if !faults.is_empty() {
            return StepReport::new(step, Status::Finding, &faults, list(&faults, Outcome::happened));
        }
        let proofs = pick(&|case| self.proves(case));
        let gap = self.of(step).find(|case| match case.verdict {
            Verdict::NotExercised => !case.inapplicable,
            verdict => verdict == Verdict::Unconfirmed,
        });
        if gap.is_none() && !proofs.is_empty() {
            return StepReport::new(step, Status::Ok, &proofs, list(&proofs, |case| case.fault.to_string()));
        }
        let why = match gap {
            Some(case) => format!(
                "{}: {} Mend that, and run the check again.",
                case.fault,
                case.why.as_deref().unwrap_or_default()
            ),
            None => self.why_untested(step),
        };
        StepReport::new(step, Status::NotTested, &[], why)
    }

    fn of(&self, step: Step) -> impl Iterator<Item = &Outcome> {
        self.cases.iter().filter(move |case| case.case.step() == Some(step))
    }

    /// Whether the right answer to the case can have come from its own step alone.
    fn proves(&self, case: &Outcome) -> bool {
        let isolates = case.case.trial.is_some_and(|trial| trial.isolates(self.client));
        isolates && case.verdict == Verdict::Pass && case.reached_server && !case.went_wrong()
    }

    /// The other step whose lack let the case in.
    fn culprit(&self, case: &Outcome) -> Option<Step> {
        let lets_in = |case: &Outcome| case.went_wrong() && case.observed == Some(Answer::Accept);
        let below = case.case.trial?.rests_on.filter(|_| lets_in(case))?;
        self.of(below).find(|case| lets_in(case)).map(|case| self.culprit(case).unwrap_or(below))
    }

    fn why_untested(&self, step: Step) -> String {
        if let Some((case, culprit)) = self.of(step).find_map(|case| Some((case, self.culprit(case)?))) {
            return format!(
                "{}, but the finding under \"{culprit}\" explains that. Mend that one first.",
                case.happened()
            );
        }
        if let Some(why) = self.of(step).filter(|case| case.inapplicable).find_map(|case| case.why.as_ref()) {
            return format!("{why} Log in with another kind of key.");
        }
        if self.is_partial && self.of(step).next().is_none() {
            return "--only leaves its cases out.".into();
        }
        let has_own_client = self.client.is_some_and(|client| client != Client::Listing);
        match step {
            Step::Verification => "If the server is to demand it, add --require-uv.",
            Step::Account if has_own_client => "Register a second key to another account, and add --other-key KEY.",
            Step::Account => "It takes a second key: log in through `sk-soft pg connect` or `sk-soft ssh`, and add --other-key KEY.",
            Step::AssertionRequired if self.client == Some(Client::Ssh) => "Try the login with no key at all, which `sk-soft ssh` cannot.",
            Step::AssertionRequired => "Only a client can leave the assertion out: log in through `sk-soft pg connect`.",
            _ if self.is_partial && has_own_client => "--only leaves out the cases that isolate it.",
            _ if self.of(step).any(|case| !case.reached_server) => {
                "The client signed nothing, so the refusal may be its own: log in through `sk-soft pg connect`."
            }
            _ => "A lie by the key alone also spoils the signature, which hides this step: log in through `sk-soft pg connect` or `sk-soft ssh`.",
        }
        .into()
    }
}
