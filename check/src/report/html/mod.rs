//! The report as one page of HTML, which loads nothing and runs no script.

mod decode;

use std::cmp::Reverse;
use std::io::{self, Write};

use minijinja::Environment;
use minijinja::value::Serde;
use serde::Serialize;

use super::{Report, text};
use crate::driver::Exchange;
use crate::judge::{Outcome, StepReport, Verdict};

/// The name's ending turns escaping on.
const TEMPLATE: (&str, &str) = ("page.html", include_str!("page.html"));

#[derive(Serialize)]
struct Page<'a> {
    status: u8,
    judged: &'static str,
    trouble: Option<&'a str>,
    flakiness: Option<String>,
    /// The gravest first.
    findings: Vec<Finding<'a>>,
    steps: Vec<Step<'a>>,
    cases: Vec<Case<'a>>,
}

/// A step that is broken, and the cases that show it.
#[derive(Serialize)]
struct Finding<'a> {
    step: Option<&'a StepReport>,
    cases: Vec<Summary<'a>>,
}

#[derive(Serialize)]
struct Summary<'a> {
    outcome: &'a Outcome,
    text: String,
}

#[derive(Serialize)]
struct Step<'a> {
    report: &'a StepReport,
    result: &'static str,
}

#[derive(Serialize)]
struct Case<'a> {
    outcome: &'a Outcome,
    /// The honest response beside the lie.
    members: Vec<decode::Row>,
    exchanges: &'a [(&'static str, Exchange)],
}

pub fn write(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let page = Page {
        status: report.status(),
        judged: report.judged(),
        trouble: report.trouble.as_deref(),
        flakiness: text::flakiness(&report.flakiness),
        findings: findings(report),
        steps: report.steps.iter().map(|step| Step { report: step, result: text::result(step) }).collect(),
        cases: report.cases.iter().map(case).collect(),
    };
    let html = Environment::new().render_named_str(TEMPLATE.0, TEMPLATE.1, Serde(page));
    writeln!(out, "{}", html.map_err(io::Error::other)?)
}

/// A case that got in for another step's flaw is left to that step, unless it alone fails the check.
fn findings(report: &Report) -> Vec<Finding<'_>> {
    let is_own =
        |case: &&Outcome| report.step_of(case).is_none_or(|it| it.cases.contains(&case.name.to_string()));
    let mut found: Vec<_> = report.with(Verdict::Finding).collect();
    if found.iter().any(|case| case.fails && is_own(case)) {
        found.retain(is_own);
    }
    found.sort_by_key(|case| Reverse((case.fails, case.grade)));
    let mut findings = Vec::new();
    while let Some(&first) = found.first() {
        let cases = found.extract_if(.., |case| case.case.place() == first.case.place());
        let cases = cases.map(|outcome| Summary { outcome, text: text::finding(outcome) }).collect();
        findings.push(Finding { step: report.step_of(first), cases });
    }
    findings
}

fn case(outcome: &Outcome) -> Case<'_> {
    let evidence = &outcome.observation.evidence;
    let members = evidence.messages.as_ref().map(|(honest, lie)| decode::compare(honest, lie));
    Case { outcome, members: members.unwrap_or_default(), exchanges: &evidence.exchanges }
}
