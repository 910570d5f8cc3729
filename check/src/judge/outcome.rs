//! The verdict on one case.

use serde::Serialize;
use sk_soft_token::Step;

use super::rules::{self, Grade};
use super::{Flakiness, Observation, Record, Seen};
use crate::plan::{Answer, Case, Name};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The server answered as expected.
    Pass,
    /// It gave the other answer, or no proper one.
    Finding,
    /// Either answer would do, since the specification leaves it to the site.
    Policy,
    /// The lie never reached it.
    NotExercised,
    /// Its answer may have been chance.
    Unconfirmed,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    #[serde(rename = "fault")]
    pub name: Name,
    pub expected: Answer,
    /// `None` if the case was not run, or its login was killed.
    pub observed: Option<Answer>,
    pub fired: bool,
    pub verdict: Verdict,
    /// Why a finding matters, or why the case could not be judged.
    pub why: Option<String>,
    pub reproduce: String,
    pub output: String,
    /// For a site: who got in as whom, or what else was seen.
    pub seen: Option<String>,
    /// Set for a finding.
    pub grade: Option<Grade>,
    /// Whether the baseline file has this finding.
    pub known: bool,
    /// Whether it fails the check: it is a finding that neither that file nor `--fail-on` lets pass.
    pub fails: bool,
    pub tries: usize,
    #[serde(skip)]
    pub case: Case,
    /// The try that the verdict rests on.
    #[serde(skip)]
    pub observation: Observation,
    /// What became of it, if that was worse than a refusal.
    #[serde(skip)]
    mishap: Option<&'static str>,
}

pub fn outcomes(records: &[Record], flakiness: &Flakiness) -> Vec<Outcome> {
    let same_data = records.iter().flat_map(|record| &record.tries).any(|it| it.same_data);
    records.iter().map(|record| Outcome::of(record, flakiness, same_data)).collect()
}

impl Outcome {
    /// `same_data` says that two logins of this check had the same data signed.
    fn of(record: &Record, flakiness: &Flakiness, same_data: bool) -> Self {
        let case = &record.case;
        let not_run = || Observation::of(Seen::Missed, "An honest login failed, so this case was not run.");
        let observation = record.decisive().cloned().unwrap_or_else(not_run);
        let seen = observation.seen;
        let observed = seen.answer().or(observation.answer);
        let is_excused =
            case.is_excused && case.right.is_some() && matches!(seen, Seen::Accepted | Seen::Refused);
        let mut outcome = Self {
            name: case.name.clone(),
            expected: observed.filter(|_| is_excused).unwrap_or(case.expected),
            observed,
            fired: seen != Seen::Missed,
            verdict: Verdict::NotExercised,
            why: None,
            reproduce: String::new(),
            output: observation.evidence.output.clone(),
            seen: observation.fact.clone().filter(|_| seen.answer().is_some()),
            grade: None,
            known: false,
            fails: false,
            tries: record.tries.len() - usize::from(case.obstacle.is_some()),
            case: case.clone(),
            observation,
            mishap: None,
        };
        // A site that breaks on a malformed message has not come to the step that needs the member.
        if seen == Seen::Broke && case.right != Some(Answer::Accept) && case.is_damage() {
            outcome.case.step = Some(Step::WellFormed);
        }
        outcome.judge(same_data);
        outcome.doubt(record, flakiness);
        outcome.grade = (outcome.verdict == Verdict::Finding).then(|| outcome.gravity());
        outcome
    }

    fn judge(&mut self, same_data: bool) {
        let fact = self.observation.fact.clone().unwrap_or_default();
        let wanted_in = self.case.right == Some(Answer::Accept);
        if let Some((verdict, mishap, why)) = self.judge_client() {
            self.verdict = verdict;
            self.mishap = mishap;
            self.why = Some(why);
            return;
        }
        let (verdict, mishap, why) = match self.observation.seen {
            Seen::Missed => (Verdict::NotExercised, None, fact),
            Seen::Killed => (Verdict::Unconfirmed, None, format!("{fact} That is no refusal.")),
            Seen::Hung => (Verdict::Finding, None, "The login hung, which is no refusal.".into()),
            Seen::Crashed if self.observation.mishap.is_some() => {
                let why = self.observation.harm.map_or("", |(_, why)| why);
                (Verdict::Finding, self.observation.mishap, why.into())
            }
            Seen::Crashed => (
                Verdict::Finding,
                Some("crashed the login"),
                "The login crashed, which is no refusal.".into(),
            ),
            Seen::Broke if wanted_in => (Verdict::Finding, Some("broke the site"), self.harm()),
            Seen::Broke => (Verdict::Finding, Some("broke the site"), "An error is no refusal.".into()),
            Seen::LockedOut => (Verdict::Finding, Some("locked a user out"), self.harm()),
            Seen::Accepted | Seen::Refused if self.is_as_expected() => {
                self.verdict = Verdict::Pass;
                return;
            }
            Seen::Accepted | Seen::Refused if self.expected == Answer::Policy => {
                (Verdict::Policy, None, self.harm())
            }
            Seen::Accepted
                if same_data && self.case.step == Some(Step::Challenge) && self.case.follows_honest() =>
            {
                let hint =
                    "The key was given the same data to sign both times, so the challenge is constant.";
                (Verdict::Finding, None, format!("{} {hint}", self.harm()))
            }
            Seen::Accepted | Seen::Refused => (Verdict::Finding, None, self.harm()),
        };
        self.verdict = verdict;
        self.mishap = mishap;
        self.why = Some(why);
    }

    /// Takes back a verdict that may rest on chance. What a server accepted at every try, it did accept.
    fn doubt(&mut self, record: &Record, flakiness: &Flakiness) {
        let seen = self.observation.seen;
        let (times, tries) = (record.count(seen), record.tries.len());
        if seen >= Seen::Killed || seen == Seen::Accepted && times == tries {
            return;
        }
        let why = if record.is_doubted && seen != Seen::Accepted {
            if self.case.is_malformed() && self.case.client.is_none() {
                self.verdict = Verdict::Finding;
                self.mishap = Some("killed the server");
                let why = "The honest login just before got in and the one after did not: the server did not \
                           live through it.";
                self.why = Some(why.into());
                return;
            }
            "The next honest login failed too, so this one proves nothing.".into()
        } else if !record.is_settled(flakiness) {
            format!("This came in {times} of {tries} tries, which may be chance.")
        } else {
            return;
        };
        self.verdict = Verdict::Unconfirmed;
        self.why = Some(why);
    }

    pub(super) fn is_as_expected(&self) -> bool {
        self.expected.is_met_by(self.observed)
    }

    pub(super) fn harm(&self) -> String {
        match (&self.case.lie, self.observation.harm) {
            _ if !self.case.is_overruled() => {
                self.observation.harm.map_or(&*self.case.harm, |it| it.1).into()
            }
            (Some(lie), _) => format!("--expect says to {} this: {}.", self.expected, lie.kind().effect),
            (None, _) => format!("--expect says to {} this.", self.expected),
        }
    }

    /// How grave it is if this is a flaw.
    pub(super) fn gravity(&self) -> Grade {
        match (self.observation.seen, self.observation.harm) {
            (_, Some((grade, _))) => grade,
            _ if self.case.right == Some(Answer::Accept) => Grade::Medium,
            (Seen::Broke, _) => Grade::Low,
            (Seen::LockedOut, _) => Grade::High,
            (Seen::Accepted, _) if self.case.right.is_some() => {
                let own = self.case.scenario().and_then(|scenario| scenario.grade);
                own.or_else(|| Some(rules::of(self.case.step?).grade)).unwrap_or(Grade::Medium)
            }
            _ => Grade::Medium,
        }
    }

    pub fn is_inapplicable(&self) -> bool {
        self.verdict == Verdict::NotExercised && self.observation.is_inapplicable
    }

    /// Whether the lie was told, and the server did what a right one does not, be that expected or not.
    pub fn went_wrong(&self) -> bool {
        match self.verdict {
            Verdict::Pass => self.case.right.is_some_and(|right| !right.is_met_by(self.observed)),
            verdict => verdict == Verdict::Finding,
        }
    }

    /// The case, and what became of it.
    pub fn happened(&self) -> String {
        let is_inspection = self.case.scenario().is_some_and(|scenario| scenario.is_inspection());
        let happened = match self.observed {
            Some(Answer::Accept) if is_inspection => "was found",
            Some(Answer::Reject) if is_inspection => "was not found",
            Some(Answer::Accept) => "was accepted",
            Some(Answer::Reject) => "did not get in",
            _ => "timed out",
        };
        let hop = self.observation.hop.map(|hop| format!(" at hop {hop}")).unwrap_or_default();
        format!("{} {}{hop}", self.name, self.mishap.unwrap_or(happened))
    }
}
