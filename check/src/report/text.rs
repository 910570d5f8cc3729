//! The report for a person in a hurry: the findings, the steps, and then what was not tried.

use std::cmp::Reverse;
use std::io::{self, Write};

use sk_soft_token::Client;
use sk_soft_token::text::printable;

use super::Report;
use crate::judge::{Flakiness, Outcome, Status, StepReport, Verdict};
use crate::plan::Answer;

/// How many of a step's cases stand beside its `ok`.
const LISTED: usize = 3;
const CASE_COLUMNS: [&str; 4] = ["CASE", "EXPECTED", "OBSERVED", "RESULT"];

/// With `lists_cases`, every case gets a row, and not only those that had no verdict.
pub fn write(out: &mut impl Write, report: &Report, lists_cases: bool) -> io::Result<()> {
    // The trouble says why a case was not run, and would be lost among rows that all say the same.
    let cases = report.cases.iter().filter(|case| case.tries > 0 || case.is_inapplicable());
    if report.cases.iter().all(|case| !case.fired) {
        return table(out, CASE_COLUMNS, cases.filter(|_| lists_cases).map(case_row));
    }
    findings(out, report)?;
    table(out, ["STEP", "RESULT", "BECAUSE"], report.steps.iter().map(step_row))?;
    let has_no_verdict =
        |case: &&Outcome| matches!(case.verdict, Verdict::NotExercised | Verdict::Unconfirmed);
    // Many of a key's quirks show only for some requests.
    let is_idle = |case: &Outcome| case.case.client.is_some() && case.is_inapplicable();
    let cases = cases.filter(|case| lists_cases || has_no_verdict(case) && !is_idle(case));
    table(out, CASE_COLUMNS, cases.map(case_row))?;
    summary(out, report)
}

/// The gravest step comes first. A step's cases mostly show one flaw, so they share its advice.
fn findings(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let mut found: Vec<_> = report.with(Verdict::Finding).filter(|case| !case.known).collect();
    found.sort_by_key(|case| Reverse(case.grade));
    let is_own =
        |case: &Outcome| report.step_of(case).is_none_or(|it| it.cases.contains(&case.name.to_string()));
    let (mut own, explained): (Vec<_>, Vec<_>) = found.into_iter().partition(|case| is_own(case));
    while let Some(&first) = own.first() {
        let step = report.step_of(first);
        let section =
            step.and_then(|it| it.section.as_ref()).map(|it| format!(" ({it})")).unwrap_or_default();
        let grade = first.grade.map(|grade| grade.to_string()).unwrap_or_default();
        writeln!(out, "FINDING, {grade}: {}{section}", step.map_or("--expect", |step| &step.name))?;
        for case in own.extract_if(.., |case| case.case.place() == first.case.place()) {
            writeln!(out, "  {}", printable(&finding(case)))?;
            writeln!(out, "    Reproduce: {}", case.reproduce)?;
        }
        if let Some(mend) = step.and_then(|step| step.mend) {
            writeln!(out, "  Mend: {mend}")?;
        }
        writeln!(out)?;
    }
    if !explained.is_empty() {
        writeln!(out, "These got in too, which those findings explain: {}.\n", names(explained.into_iter()))?;
    }
    Ok(())
}

/// What happened, and why it matters.
pub(super) fn finding(case: &Outcome) -> String {
    let happened = format!("{}.", case.happened());
    [Some(&happened), case.seen.as_ref(), case.why.as_ref()]
        .into_iter()
        .flatten()
        .cloned()
        .collect::<Vec<_>>()
        .join(" ")
}

pub(super) fn result(step: &StepReport) -> &'static str {
    match step.status {
        Status::Ok => "ok",
        Status::Finding if step.expected => "finding (expected)",
        Status::Finding => "FINDING",
        Status::Policy => "policy",
        Status::NotTested if step.skipped => "not tested (skipped)",
        Status::NotTested => "not tested",
    }
}

fn step_row(step: &StepReport) -> [String; 3] {
    let mut cases = step.cases[..step.cases.len().min(LISTED)].join(", ");
    if step.cases.len() > LISTED {
        cases += &format!(" and {} more", step.cases.len() - LISTED);
    }
    let because = match &step.not_covered {
        Some(open) => format!("{cases}. Not covered: {open}."),
        None if step.status == Status::Finding && step.cases.len() > LISTED => cases,
        None => step.why.clone(),
    };
    [step.name.clone(), result(step).into(), because]
}

fn case_row(case: &Outcome) -> [String; 4] {
    let why = case.why.as_deref().unwrap_or_default();
    let result = match case.verdict {
        Verdict::Pass => "ok".into(),
        Verdict::Finding if case.known => "finding (known)".into(),
        Verdict::Finding => "FINDING".into(),
        Verdict::Policy => "policy".into(),
        Verdict::NotExercised => format!("not exercised. {why}"),
        Verdict::Unconfirmed => format!("unconfirmed. {why}"),
    };
    let observed = case.observed.map_or("-".into(), |answer| answer.to_string());
    [case.name.to_string(), case.expected.to_string(), observed, result]
}

fn summary(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let count = |verdict| report.with(verdict).count();
    if count(Verdict::Policy) > 0 {
        let taken = names(report.with(Verdict::Policy).filter(|it| it.observed == Some(Answer::Accept)));
        writeln!(
            out,
            "Left to the {}'s policy: {}. It takes: {taken}.",
            report.judged(),
            count(Verdict::Policy)
        )?;
        writeln!(out, "To hold it to an answer, add --expect CASE=accept|reject.\n")?;
    }
    if report.with(Verdict::Unconfirmed).any(|case| case.observed.is_some()) {
        let is_ssh = matches!(report.baseline.client, None | Some(Client::Ssh));
        let penalties = if is_ssh { "PerSourcePenalties (sshd 9.8 and later), " } else { "" };
        writeln!(
            out,
            "If the server punishes failed logins, turn off {penalties}rate limits and lock-outs.\n"
        )?;
    }
    if let Some(flakiness) = flakiness(&report.flakiness) {
        writeln!(out, "{flakiness}\n")?;
    }
    let known = report.cases.iter().filter(|case| case.known).count();
    writeln!(
        out,
        "As expected: {}. Findings: {}{}. Not exercised: {}. Unconfirmed: {}. Steps not tested: {}.",
        count(Verdict::Pass),
        count(Verdict::Finding),
        if known > 0 { format!(", of which {known} known") } else { String::new() },
        count(Verdict::NotExercised),
        count(Verdict::Unconfirmed),
        report.untested().count(),
    )
}

/// `None` for a steady server.
pub(super) fn flakiness(flakiness: &Flakiness) -> Option<String> {
    let Flakiness { runs, failures, .. } = flakiness;
    let remedy = match flakiness.tries_for_refusal() {
        1 => "Those were tried again".into(),
        tries => format!("So each refusal had to come {tries} times"),
    };
    (*failures > 0)
        .then(|| format!("The login is flaky: {failures} of {runs} sound runs failed by chance. {remedy}."))
}

fn names<'a>(cases: impl Iterator<Item = &'a Outcome>) -> String {
    let names: Vec<_> = cases.map(|case| printable(&case.name.to_string())).collect();
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

fn table<const N: usize>(
    out: &mut impl Write,
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    match sk_soft_token::text::table(header, rows) {
        table if table.is_empty() => Ok(()),
        table => writeln!(out, "{table}"),
    }
}
