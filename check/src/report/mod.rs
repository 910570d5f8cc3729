//! What a check amounts to, and its formats. [`Report`] itself is the JSON.

pub mod html;
pub mod junit;
mod known;
mod skip;
pub mod text;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt as _;

use serde::Serialize;
use sk_soft_token::Step;

pub use self::known::Known;
pub use self::skip::Skip;
use crate::judge::{self, Flakiness, Grade, Outcome, Record, Status, StepReport, Verdict};
use crate::plan::{Baseline, Name, Wishes};

/// What the command line says of the verdict.
#[derive(Debug, Clone)]
pub struct Terms {
    /// Whether a step that was not tested is a trouble.
    pub strict: bool,
    pub skips: Vec<Skip>,
    /// The least grade that fails the check.
    pub fail_on: Grade,
    pub known: Known,
    /// The words of this check's command before its choice of cases, and after it.
    pub invocation: (Vec<OsString>, Vec<OsString>),
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub steps: Vec<StepReport>,
    pub cases: Vec<Outcome>,
    /// What kept the login from being judged.
    pub trouble: Option<String>,
    pub flakiness: Flakiness,
    #[serde(skip)]
    baseline: Baseline,
}

impl Report {
    pub(crate) fn new(
        records: &[Record],
        (baseline, flakiness): (Baseline, Flakiness),
        trouble: Option<String>,
        (wishes, terms): (&Wishes, &Terms),
    ) -> Self {
        let mut cases = judge::outcomes(records, &flakiness);
        // A format that the site does not take has its own row, which says enough.
        cases.retain(|it| {
            !(it.is_inapplicable() && it.case.format_choice().is_some())
                || it.case.is_named
                || !wishes.only.is_empty()
        });
        for case in &mut cases {
            case.known = terms.known.has(case);
            case.fails = !case.known && case.grade >= Some(terms.fail_on);
            case.reproduce = reproduce(case, terms);
        }
        let mut steps = judge::steps(&cases, &baseline, !wishes.only.is_empty());
        for step in &mut steps {
            step.skipped = terms.skips.iter().any(|skip| skip.covers(step));
        }
        let mut report = Self { steps, cases, trouble, flakiness, baseline };
        if report.trouble.is_none() {
            report.trouble = report.gap().or_else(|| report.untested_steps().filter(|_| terms.strict));
        }
        report
    }

    /// The report of a check that could not run.
    pub fn of_mishap(trouble: String, is_of_client: bool) -> Self {
        // A client's steps follow from its honest run.
        let steps = if is_of_client { &[] } else { Step::LOGIN };
        let untested = |&step| StepReport::new(step, Status::NotTested, &[], trouble.clone());
        Self {
            steps: steps.iter().map(untested).collect(),
            cases: Vec::new(),
            trouble: Some(trouble),
            flakiness: Flakiness::default(),
            baseline: Baseline::default(),
        }
    }

    /// 0 if all is as expected, 1 for findings, and 2 if the login could not be judged.
    pub fn status(&self) -> u8 {
        if self.cases.iter().any(|case| case.fails) {
            1
        } else if self.trouble.is_some() {
            2
        } else {
            0
        }
    }

    /// Whose policy it is that some cases are left to.
    fn judged(&self) -> &'static str {
        if self.baseline.usage.is_some() { "client" } else { "site" }
    }

    fn with(&self, verdict: Verdict) -> impl Iterator<Item = &Outcome> {
        self.cases.iter().filter(move |case| case.verdict == verdict)
    }

    fn untested(&self) -> impl Iterator<Item = &StepReport> {
        self.steps.iter().filter(|step| step.status == Status::NotTested)
    }

    /// The step of a case.
    fn step_of(&self, case: &Outcome) -> Option<&StepReport> {
        let (when, step) = case.case.place()?;
        self.steps.iter().find(|it| it.step == step && it.ceremony.is_none_or(|ceremony| ceremony == when))
    }

    fn untested_steps(&self) -> Option<String> {
        let names: Vec<_> = self.untested().filter(|step| !step.skipped).map(|it| it.name.as_str()).collect();
        let advice = "To waive one, add --skip STEP";
        (!names.is_empty()).then(|| {
            format!("--strict wants every step tested, and these were not: {}. {advice}", names.join(", "))
        })
    }

    /// Tells of cases that should have had a verdict and have none, which would otherwise pass in silence.
    fn gap(&self) -> Option<String> {
        let idle = || self.with(Verdict::NotExercised);
        let missed = idle().filter(|case| !case.is_inapplicable()).count();
        let unconfirmed = self.with(Verdict::Unconfirmed).count();
        let needs_ecdsa = |case: &Outcome| case.case.lie.as_ref().is_some_and(|lie| lie.needs_ecdsa());
        let Flakiness { runs, failures, .. } = self.flakiness;
        Some(match (self.cases.len() - idle().count(), missed) {
            (0, 0) if idle().all(needs_ecdsa) => {
                "nothing could be judged: these cases need an ECDSA key".into()
            }
            (0, 0) => "nothing could be judged: these cases cannot be tried here".into(),
            (0, _) if self.baseline.site.is_none() => {
                "no fault fired: does the login use this token? See `sk-soft status`".into()
            }
            (_, 1..) => format!("the fault never fired in {missed} of the cases, so the check is incomplete"),
            _ if self.flakiness.is_hopeless() => {
                format!("{failures} of {runs} sound logins failed by chance, which is too many to judge")
            }
            _ if unconfirmed > 0 => {
                format!(
                    "{unconfirmed} of the cases got no answer that can be trusted, so the check is incomplete"
                )
            }
            _ => return None,
        })
    }
}

/// A command that runs one case again.
fn reproduce(outcome: &Outcome, terms: &Terms) -> String {
    let (case, (before, after)) = (&outcome.case, &terms.invocation);
    let mut choice = Vec::new();
    // A site's scenario tells the earlier lie itself.
    let earlier = case.follows().filter(|_| outcome.observation.evidence.exchanges.is_empty());
    for name in earlier.map(Name::from).iter().chain([&case.name]) {
        choice.extend(["--only".to_owned(), name.to_string()]);
    }
    if case.is_overruled() {
        choice.extend(["--expect".to_owned(), format!("{}={}", case.name, case.expected)]);
    }
    choice.push("--verbose".to_owned());
    let choice = choice.iter().map(|word| word.as_bytes());
    let words =
        before.iter().map(|it| it.as_bytes()).chain(choice).chain(after.iter().map(|it| it.as_bytes()));
    // No argument can hold a NUL, which is all that cannot be quoted.
    String::from_utf8_lossy(&shlex::bytes::try_join(words).unwrap_or_default()).into_owned()
}
