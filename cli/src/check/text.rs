//! The report for people: the steps, the cases, and then the findings.

use std::io;

use super::outcome::{Outcome, Verdict};
use super::report::Report;
use super::steps::{Status, StepReport};
use crate::output::{self, line, or_dash};

pub fn print(report: &Report) -> io::Result<()> {
    output::table(["STEP", "RESULT", "BECAUSE"], report.steps.iter().map(step_row))?;
    line("")?;
    output::table(["CASE", "EXPECTED", "OBSERVED", "RESULT"], report.cases.iter().map(case_row))?;
    for case in report.with(Verdict::Finding) {
        line(format_args!("\n{}\n  Reproduce: {}", finding(case), case.reproduce))?;
    }
    let count = |verdict| report.with(verdict).count();
    line(format_args!(
        "\nAs expected: {}. Findings: {}. Not exercised: {}. Unconfirmed: {}. Steps not tested: {}.",
        count(Verdict::Pass),
        count(Verdict::Finding),
        count(Verdict::NotExercised),
        count(Verdict::Unconfirmed),
        report.untested().count(),
    ))?;
    if count(Verdict::Policy) > 0 {
        let policy = count(Verdict::Policy);
        line(format_args!(
            "Left to the site's policy: {policy}. To hold it to one, add --expect FAULT=accept|reject."
        ))?;
    }
    if count(Verdict::Unconfirmed) > 0 {
        line(
            "An unconfirmed refusal was followed by that of an honest login. Usually the server punishes failed \
             logins: turn off PerSourcePenalties (sshd 9.8 and later), rate limits and lock-outs.",
        )?;
    }
    Ok(())
}

fn step_row(step: &StepReport) -> [String; 3] {
    let result = match step.status {
        Status::Ok => "ok",
        Status::Finding if step.expected => "finding (expected)",
        Status::Finding => "FINDING",
        Status::Policy => "policy",
        Status::NotTested => "not tested",
    };
    [step.name.clone(), result.into(), step.why.clone()]
}

fn case_row(case: &Outcome) -> [String; 4] {
    let result = match case.verdict {
        Verdict::Pass => "ok",
        Verdict::Finding => "FINDING",
        Verdict::Policy => "policy",
        Verdict::NotExercised => "not exercised",
        Verdict::Unconfirmed => "unconfirmed",
    };
    [case.fault.to_string(), case.expected.to_string(), or_dash(case.observed), result.into()]
}

/// What happened, and why it matters.
pub fn finding(case: &Outcome) -> String {
    format!("{}. {}", case.happened(), case.why.as_deref().unwrap_or_default())
}
