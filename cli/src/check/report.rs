//! What the runs showed, and what that amounts to. This is also the JSON output.

use serde::Serialize;
use sk_soft_token::Fault;

use super::cases::Answer;
use crate::process::Exit;

pub const UNJUDGED: Exit = Exit::Code(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The login answered as expected.
    Pass,
    /// It gave the other answer, or hung.
    Finding,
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
}

#[derive(Default, Serialize)]
pub struct Report {
    pub cases: Vec<Outcome>,
    /// What kept the login from being judged.
    pub trouble: Option<String>,
}

impl Report {
    pub fn with(&self, verdict: Verdict) -> impl Iterator<Item = &Outcome> {
        self.cases.iter().filter(move |case| case.verdict == verdict)
    }

    pub fn exit(&self) -> Exit {
        match (self.with(Verdict::Finding).next(), &self.trouble) {
            (Some(_), _) => Exit::FAILURE,
            (None, Some(_)) => UNJUDGED,
            (None, None) => Exit::SUCCESS,
        }
    }

    /// Records cases that should have fired and did not, which would otherwise pass in silence.
    pub fn note_gaps(&mut self) {
        let missed = self.with(Verdict::NotExercised).filter(|case| !case.inapplicable).count();
        if self.trouble.is_some() {
            return;
        }
        let judged = self.cases.len() - self.with(Verdict::NotExercised).count();
        self.trouble = match (judged, missed) {
            (0, 0) => Some("nothing could be judged: these cases need an ECDSA key".into()),
            (0, _) => Some("no fault fired: does the login use this token? See `sk-soft status`".into()),
            (_, 0) => None,
            _ => Some(format!("the fault never fired in {missed} of the cases, so the check is incomplete")),
        };
    }
}
