//! The report as JUnit XML, which CI systems show as test results.

use std::io::{self, Write};

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::outcome::{Outcome, Verdict};
use super::report::Report;
use super::text;

const SUITE: &str = "sk-soft check";

pub fn print(report: &Report) -> io::Result<()> {
    let count = |verdict| report.with(verdict).count();
    let troubles = usize::from(report.trouble.is_some());
    let untested = report.untested().count();
    let totals = [
        ("tests", report.cases.len() + untested + troubles),
        ("failures", count(Verdict::Finding)),
        ("errors", count(Verdict::Unconfirmed) + troubles),
        ("skipped", count(Verdict::NotExercised) + count(Verdict::Policy) + untested),
    ]
    .map(|(name, total)| (name, total.to_string()));

    let mut xml = Writer::new_with_indent(io::stdout(), b' ', 2);
    xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    xml.create_element("testsuite")
        .with_attribute(("name", SUITE))
        .with_attributes(totals.iter().map(|(name, total)| (*name, total.as_str())))
        .write_inner_content(|xml| {
            report.cases.iter().try_for_each(|case| write_case(xml, case))?;
            report.untested().try_for_each(|step| {
                let message = format!("not tested: {}", step.why);
                write_test(xml, &format!("step: {}", step.name), Some(("skipped", &message, &step.why)))
            })?;
            report.trouble.iter().try_for_each(|trouble| {
                let summary = trouble.lines().next().unwrap_or_default();
                write_test(xml, "the login can be judged", Some(("error", summary, trouble)))
            })
        })?;
    writeln!(io::stdout())
}

fn write_case(xml: &mut Writer<impl Write>, case: &Outcome) -> io::Result<()> {
    let why = case.why.clone().unwrap_or_default();
    let problem = match case.verdict {
        Verdict::Pass => None,
        Verdict::Policy => Some(("skipped", format!("policy: {}", text::finding(case)))),
        Verdict::Finding => Some(("failure", text::finding(case))),
        Verdict::NotExercised => Some(("skipped", format!("not exercised: {why}"))),
        Verdict::Unconfirmed => Some(("error", why)),
    };
    let detail = format!("Reproduce: {}\n{}", case.reproduce, case.output);
    let problem = problem.as_ref().map(|(element, message)| (*element, message.as_str(), detail.as_str()));
    write_test(xml, &case.fault.to_string(), problem)
}

/// `problem` is an element's name, its message and its text.
fn write_test(
    xml: &mut Writer<impl Write>,
    name: &str,
    problem: Option<(&str, &str, &str)>,
) -> io::Result<()> {
    let test = xml.create_element("testcase").with_attributes([("classname", SUITE), ("name", name)]);
    let Some((element, message, detail)) = problem else { return test.write_empty().map(drop) };
    test.write_inner_content(|xml| {
        let problem = xml.create_element(element).with_attribute(("message", legal(message).as_str()));
        problem.write_text_content(BytesText::new(&legal(detail))).map(drop)
    })
    .map(drop)
}

/// XML 1.0 has no way to write most control characters, even escaped.
fn legal(text: &str) -> String {
    let banned =
        |c: char| c.is_control() && !matches!(c, '\t' | '\n' | '\r') || matches!(c, '\u{fffe}' | '\u{ffff}');
    text.replace(banned, "\u{fffd}")
}
