//! The report for people: a table that fills in as the logins end, and then the findings.

use std::fmt::Display;
use std::io;

use super::cases::Answer;
use super::report::{Outcome, Report, Verdict};
use crate::output::{line, or_dash};

pub fn header() -> io::Result<()> {
    row("CASE", "EXPECTED", "OBSERVED", "RESULT")
}

pub fn honest_row(observed: Answer, sound: bool) -> io::Result<()> {
    row("(honest)", Answer::Accept, observed, if sound { "ok" } else { "FAILED" })
}

pub fn case_row(case: &Outcome) -> io::Result<()> {
    let result = match case.verdict {
        Verdict::Pass => "ok",
        Verdict::Finding => "FINDING",
        Verdict::NotExercised => "not exercised",
        Verdict::Unconfirmed => "unconfirmed",
    };
    row(&case.fault, case.expected, or_dash(case.observed), result)
}

fn row(case: impl Display, expected: impl Display, observed: impl Display, result: &str) -> io::Result<()> {
    line(format_args!("{case:18}  {expected:8}  {observed:8}  {result}"))
}

pub fn summary(report: &Report) -> io::Result<()> {
    for case in report.with(Verdict::Finding) {
        line(format_args!("\n{}\n  Reproduce: {}", finding(case), case.reproduce))?;
    }
    let count = |verdict| report.with(verdict).count();
    line(format_args!(
        "\nAs expected: {}. Findings: {}. Not exercised: {}. Unconfirmed: {}.",
        count(Verdict::Pass),
        count(Verdict::Finding),
        count(Verdict::NotExercised),
        count(Verdict::Unconfirmed),
    ))
}

/// What happened, and why it matters.
pub fn finding(case: &Outcome) -> String {
    let happened = match case.observed {
        Some(Answer::Accept) => "was accepted",
        Some(Answer::Reject) => "did not get in",
        Some(Answer::Timeout) | None => "timed out",
    };
    format!("{} {happened}. {}", case.fault, case.why.as_deref().unwrap_or_default())
}
