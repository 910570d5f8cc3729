//! What the cases prove about each step of the server.

use serde::Serialize;
use sk_soft_token::{Step, When};

use super::{Grade, Outcome, Seen, Verdict, advice, rules};
use crate::plan::Baseline;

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

#[derive(Debug, Serialize)]
pub struct StepReport {
    /// Only a passkey's check has two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceremony: Option<When>,
    pub step: Step,
    pub name: String,
    pub status: Status,
    /// Whether it is a finding that `--expect` or the baseline file allows.
    pub expected: bool,
    /// The cases that the status rests on.
    pub cases: Vec<String>,
    /// What they showed, or why the step was not tested and how to test it.
    pub why: String,
    /// For `ok`: what it leaves open.
    pub not_covered: Option<String>,
    /// Where WebAuthn asks for the step.
    pub section: Option<String>,
    /// For a finding: what to do.
    pub mend: Option<&'static str>,
    /// Whether `--skip` waives it.
    pub skipped: bool,
}

impl StepReport {
    pub fn new(step: Step, status: Status, cases: &[&Outcome], why: String) -> Self {
        let is_allowed = |case: &&Outcome| case.verdict == Verdict::Pass || case.known;
        Self {
            ceremony: None,
            step,
            name: step.to_string(),
            status,
            expected: status == Status::Finding && cases.iter().all(is_allowed),
            cases: cases.iter().map(|case| case.name.to_string()).collect(),
            why,
            not_covered: None,
            section: None,
            mend: (status == Status::Finding).then(|| rules::of(step).mend),
            skipped: false,
        }
    }

    /// Every step, by the name that JSON gives it.
    pub fn ids() -> impl Iterator<Item = (Step, String)> {
        rules::ids()
    }
}

/// `is_partial` says that `--only` chose the cases.
pub fn steps(cases: &[Outcome], baseline: &Baseline, is_partial: bool) -> Vec<StepReport> {
    let judge = |(when, step)| {
        let mut report = Ceremony { cases, when, baseline, is_partial }.judge(step);
        if baseline.is_passkey() {
            report.ceremony = Some(when);
            report.name = format!("{when}: {step}");
            report.section = rules::of(step).section(when);
        }
        report
    };
    baseline.steps().into_iter().map(judge).collect()
}

/// The cases of one ceremony.
struct Ceremony<'a> {
    cases: &'a [Outcome],
    when: When,
    baseline: &'a Baseline,
    is_partial: bool,
}

impl Ceremony<'_> {
    fn judge(&self, step: Step) -> StepReport {
        let wrong: Vec<_> =
            self.of(step).filter(|it| it.went_wrong() && self.culprit(it).is_none()).collect();
        if !wrong.is_empty() {
            return StepReport::new(step, Status::Finding, &wrong, list(&wrong, Outcome::happened));
        }
        if let Some(why) = self.gap(step) {
            return StepReport::new(step, Status::NotTested, &[], why);
        }
        let proofs: Vec<_> = self.of(step).filter(|case| self.proves(case)).collect();
        // Another step's lack may have let a lie in that this step would have missed as well.
        let is_hidden = self.of(step).any(|case| self.culprit(case).is_some() && self.isolates(case));
        if !is_hidden && !proofs.is_empty() {
            let report = StepReport::new(step, Status::Ok, &proofs, list(&proofs, |it| it.name.to_string()));
            return StepReport { not_covered: Some(self.not_covered(step)), ..report };
        }
        let choices: Vec<_> = self.of(step).filter(|it| it.fired && it.case.right.is_none()).collect();
        if step == Step::Attestation && !choices.is_empty() && !self.is_partial {
            return StepReport::new(step, Status::Policy, &choices, "The options ask for none.".into());
        }
        if self.baseline.usage.is_some() && !choices.is_empty() {
            return StepReport::new(step, Status::Policy, &choices, tally(&choices));
        }
        let mut why = self.why_untested(step);
        if self.of(step).any(|case| case.observation.same_data) {
            why.insert_str(0, "The challenge was the same in two logins. ");
        }
        StepReport::new(step, Status::NotTested, &[], why)
    }

    fn of(&self, step: Step) -> impl Iterator<Item = &Outcome> {
        self.cases.iter().filter(move |case| case.case.place() == Some((self.when, step)))
    }

    /// Why the step cannot be `ok`, whatever its other cases show.
    fn gap(&self, step: Step) -> Option<String> {
        let is_open = |case: &&Outcome| {
            matches!(case.verdict, Verdict::NotExercised | Verdict::Unconfirmed) && !case.is_inapplicable()
        };
        if let Some(case) = self.of(step).find(is_open) {
            let why = case.why.as_deref().unwrap_or_default();
            return Some(format!("{}: {why} Mend that, and run the check again.", case.name));
        }
        if let Some(gap) = self.of(step).find_map(|case| case.observation.gap.clone()) {
            return Some(gap);
        }
        let is_blind = step == Step::Counter && !self.baseline.has_old_account();
        (is_blind && self.of(step).any(|case| case.fired)).then(|| {
            "Each run logs in once with a new key, so nothing shows that a login's counter is stored. Check a \
             command that only logs in, or use --site."
                .into()
        })
    }

    /// Whether the right answer to the case can have come from its own step alone.
    fn proves(&self, case: &Outcome) -> bool {
        let is_right = case.case.right.is_some() && case.verdict == Verdict::Pass && !case.went_wrong();
        is_right
            && self.isolates(case)
            && case.observation.reached_server
            && case.observation.caveat.is_none()
    }

    fn isolates(&self, case: &Outcome) -> bool {
        // A certificate names the application, so the client cannot, and the key's own lie tests that.
        if self.baseline.ssh.has_certificate && case.case.step == Some(Step::RelyingParty) {
            return case.case.lie.as_ref().is_some_and(|lie| lie.client_lie().is_none());
        }
        case.case.trial.is_none_or(|trial| trial.isolates(self.baseline.client))
    }

    /// The other step whose lack let the case in.
    fn culprit(&self, case: &Outcome) -> Option<Step> {
        let got_in = |case: &Outcome| case.went_wrong() && case.observation.seen == Seen::Accepted;
        if !got_in(case) {
            return None;
        }
        let below: Vec<_> = (case.case.scenario().iter().flat_map(|scenario| scenario.rests_on).copied())
            .chain(case.case.trial.and_then(|trial| trial.rests_on))
            .chain(case.observation.rests_on)
            .filter(|&step| Some(step) != case.case.step)
            .collect();
        let explains = |other: &&Outcome| {
            other.case.step.is_some_and(|step| below.contains(&step))
                && other.name.variant == case.name.variant
                && got_in(other)
                && other.gravity() == Grade::Critical
                && other.observation.rests_on.is_none_or(|step| Some(step) != case.case.step)
        };
        self.cases
            .iter()
            .filter(explains)
            .filter_map(|other| other.case.step)
            .min_by_key(|&it| it != Step::Signature)
    }

    fn not_covered(&self, step: Step) -> String {
        let mut open =
            vec![rules::of(step).not_covered[usize::from(self.baseline.site.is_some())].to_owned()];
        let untried: Vec<_> = self.of(step).filter(|case| case.is_inapplicable()).collect();
        if self.baseline.usage.is_some() && !untried.is_empty() {
            open.push(format!("{} more that did not apply", untried.len()));
        } else if !untried.is_empty() {
            open.push(list(&untried, |case| case.name.to_string()));
        }
        if self.is_partial {
            open.push("the cases that --only leaves out".into());
        }
        open.join("; ")
    }

    fn why_untested(&self, step: Step) -> String {
        if let Some((case, culprit)) = self.of(step).find_map(|case| Some((case, self.culprit(case)?))) {
            let happened = case.happened();
            return format!(
                "{happened}, but the finding under \"{culprit}\" explains that. Mend that one first."
            );
        }
        // The advice for a lie that this client cannot tell is another client, and not another key.
        let can_be_told =
            |it: &Outcome| self.baseline.why_untold(&it.case).is_none() || step != Step::Account;
        let untried = self.of(step).find(|it| it.is_inapplicable() && !it.case.is_named && can_be_told(it));
        if let Some(why) = untried.and_then(|case| case.why.as_ref()) {
            let is_lone_login = self.baseline.site.is_none() && self.baseline.usage.is_none();
            let is_keys_lack = is_lone_login && !self.baseline.is_conditional(self.when);
            let advice = if is_keys_lack { " Log in with another kind of key." } else { "" };
            return format!("{why}{advice}");
        }
        if let Some(caveat) = self.of(step).find_map(|case| case.observation.caveat) {
            return format!("{caveat} Give --other-key a key like the honest one.");
        }
        if self.is_partial && self.of(step).next().is_none() {
            return "--only leaves its cases out.".into();
        }
        let never_signed = self.of(step).any(|case| !case.observation.reached_server);
        advice::how_to_test((self.when, step), self.baseline, self.is_partial, never_signed)
    }
}

fn list(cases: &[&Outcome], say: impl Fn(&Outcome) -> String) -> String {
    cases.iter().map(|case| say(case)).collect::<Vec<_>>().join(", ")
}

/// What a client did in the cases that are left to it.
fn tally(cases: &[&Outcome]) -> String {
    let count = |seen| cases.iter().filter(|case| case.observation.seen == seen).count();
    let (succeeded, failed, waited) = (count(Seen::Accepted), count(Seen::Refused), count(Seen::Hung));
    format!("Succeeded: {succeeded}. Failed: {failed}. Went on waiting: {waited}.")
}
