//! What the cases prove about each step of the verifier.

use serde::Serialize;
use sk_soft_token::{Client, Step, When};

use super::cases::Answer;
use super::outcome::{Outcome, Verdict};
use super::usual::Usual;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// A case that no other step could have caught got the right answer, and none got the wrong one.
    Ok,
    Finding,
    /// All its cases are left to the site.
    Policy,
    NotTested,
}

#[derive(Serialize)]
pub struct StepReport {
    /// Only a passkey's check has two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceremony: Option<When>,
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
        Self { ceremony: None, step, name: step.to_string(), status, expected, cases, why }
    }
}

pub fn judge(cases: &[Outcome], usual: &Usual, is_partial: bool) -> Vec<StepReport> {
    let judge = |(when, step)| {
        let mut report = Evidence { cases, when, client: usual.client, is_partial }.judge(step);
        if usual.is_passkey() {
            (report.ceremony, report.name) = (Some(when), format!("{when}: {step}"));
        }
        report
    };
    usual.steps().into_iter().map(judge).collect()
}

pub fn none_tested(why: &str) -> Vec<StepReport> {
    Step::LOGIN.iter().map(|&step| StepReport::new(step, Status::NotTested, &[], why.into())).collect()
}

struct Evidence<'a> {
    cases: &'a [Outcome],
    /// The ceremony to judge.
    when: When,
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
        // Another step's lack may have let a lie in that this step would have missed as well.
        let is_hidden = self.of(step).any(|case| self.culprit(case).is_some() && self.isolates(case));
        if gap.is_none() && !is_hidden && !proofs.is_empty() {
            return StepReport::new(step, Status::Ok, &proofs, list(&proofs, |case| case.fault.to_string()));
        }
        let choices = pick(&|case| case.fired && case.case.right_answer().is_none());
        if gap.is_none() && step == Step::Attestation && !choices.is_empty() && !self.is_partial {
            return StepReport::new(step, Status::Policy, &choices, "The options ask for none.".into());
        }
        let why = match gap {
            Some(case) => format!(
                "{}: {} Mend that, and run the check again.",
                case.fault,
                case.why.as_deref().unwrap_or_default()
            ),
            None if self.of(step).any(|case| case.same_data) => {
                format!("The challenge was the same in two logins. {}", self.why_untested(step))
            }
            None => self.why_untested(step),
        };
        StepReport::new(step, Status::NotTested, &[], why)
    }

    fn of(&self, step: Step) -> impl Iterator<Item = &Outcome> {
        self.cases.iter().filter(move |case| case.case.place() == Some((self.when, step)))
    }

    /// Whether the right answer to the case can have come from its own step alone.
    fn proves(&self, case: &Outcome) -> bool {
        let is_right =
            case.case.right_answer().is_some() && case.verdict == Verdict::Pass && !case.went_wrong();
        is_right && self.isolates(case) && case.reached_server && case.caveat.is_none()
    }

    fn isolates(&self, case: &Outcome) -> bool {
        case.case.trial.is_some_and(|trial| trial.isolates(self.client))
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
        if let Some(caveat) = self.of(step).find_map(|case| case.caveat) {
            return format!("{caveat} Give --other-key a key like the honest one.");
        }
        if self.is_partial && self.of(step).next().is_none() {
            return "--only leaves its cases out.".into();
        }
        let has_own_client = self.client.is_some_and(|it| !matches!(it, Client::Listing | Client::Sshsig));
        match step {
            _ if self.when == When::Registration && !has_own_client => {
                "A browser tells no lie of its own, and may refuse the key's: register through `sk-soft webauthn`."
            }
            Step::Verification if self.client == Some(Client::Webauthn) => {
                "The options do not require it. If the server is to demand it anyway, add --require-uv."
            }
            Step::Algorithm => "The options offer every algorithm that this key has.",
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
