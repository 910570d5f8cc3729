//! What one case showed.

use serde::Serialize;
use sk_soft_token::Fault;

use super::cases::{Answer, Case};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The login answered as expected.
    Pass,
    /// It gave the other answer, or hung.
    Finding,
    /// Either answer would do, since the specification leaves it to the site.
    Policy,
    /// The fault never fired.
    NotExercised,
    /// The login failed, but so did the next honest one.
    Unconfirmed,
}

#[derive(Serialize)]
pub struct Outcome {
    pub fault: Fault,
    pub expected: Answer,
    /// `None` if the case was never run.
    pub observed: Option<Answer>,
    pub fired: bool,
    pub verdict: Verdict,
    /// Why a finding matters, or why the case could not be judged.
    pub why: Option<String>,
    pub reproduce: String,
    pub output: String,
    /// The key has no such signature to give, so there is nothing here for a verifier to get wrong.
    #[serde(skip)]
    pub inapplicable: bool,
    /// Whether a refusal is sure to be the server's, and not the client's own.
    #[serde(skip)]
    pub reached_server: bool,
    /// Why its refusal may have another cause than its step.
    #[serde(skip)]
    pub caveat: Option<&'static str>,
    /// What became of it, if that was worse than a refusal.
    #[serde(skip)]
    pub mishap: Option<&'static str>,
    /// Whether the key was given the very data of the last honest login to sign.
    #[serde(skip)]
    pub same_data: bool,
    #[serde(skip)]
    pub case: Case,
}

impl Outcome {
    /// The outcome of a case that is not run.
    pub fn new(case: &Case, reproduce: String) -> Self {
        Self {
            fault: case.fault.clone(),
            expected: case.expected,
            observed: None,
            fired: false,
            verdict: Verdict::NotExercised,
            why: Some("An honest login failed, so this case was not run.".into()),
            reproduce,
            output: String::new(),
            inapplicable: false,
            reached_server: false,
            caveat: None,
            mishap: None,
            same_data: false,
            case: case.clone(),
        }
    }

    /// The next honest login has failed. A dead server refuses everything, or hangs; what it accepted,
    /// it did accept.
    pub fn doubt(&mut self) {
        if !self.fired || self.observed == Some(Answer::Accept) {
            return;
        }
        let (verdict, why) = if self.case.is_malformed() {
            self.mishap = Some("killed the server");
            (
                Verdict::Finding,
                "The honest login just before got in and the one after did not: the server did not live through it.",
            )
        } else {
            (Verdict::Unconfirmed, "The next honest login failed too, so this one proves nothing.")
        };
        (self.verdict, self.why) = (verdict, Some(why.into()));
    }

    /// Whether the lie was told, and the verifier did what a right one does not, be that expected or not.
    pub fn went_wrong(&self) -> bool {
        let is_judged = matches!(self.verdict, Verdict::Pass | Verdict::Finding);
        is_judged && self.case.right_answer().is_some_and(|right| self.observed != Some(right))
    }

    /// The fault, and what became of it.
    pub fn happened(&self) -> String {
        let happened = match self.observed {
            Some(Answer::Accept) => "was accepted",
            Some(Answer::Reject) => "did not get in",
            _ => "timed out",
        };
        format!("{} {}", self.fault, self.mishap.unwrap_or(happened))
    }
}
