//! The cases: which faults a verifier must refuse, which it must take, and why each matters.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context as _, Result, bail, ensure};
use serde::Serialize;
use sk_soft_token::Fault;

use self::Answer::{Accept, Reject};

/// What a login does with a signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    Accept,
    Reject,
    /// Only ever observed.
    Timeout,
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Accept => "accept",
            Self::Reject => "reject",
            Self::Timeout => "timeout",
        })
    }
}

const NO_UV: &str = "no-uv";

const STANDARD: [(&str, Answer, &str); 13] = [
    ("no-up", Reject, "Malware on the user's machine can log in with the key while nobody touches it."),
    (NO_UV, Reject, "Whoever finds or steals the key can log in without its PIN."),
    (
        "bad-signature",
        Reject,
        "The signature is not verified, so anyone who knows the public key can log in.",
    ),
    ("wrong-rp", Reject, "A signature that the key made for another site or application logs in here."),
    (
        "wrong-challenge",
        Reject,
        "The signature is not tied to this login, so one that was captured can be reused.",
    ),
    ("wrong-key", Reject, "A key that was never registered can log in."),
    ("replay", Reject, "Whoever has seen one login can repeat it."),
    (
        "counter-rollback",
        Reject,
        "A counter that goes back is the mark of a cloned key, and it goes unnoticed.",
    ),
    ("counter-stuck", Reject, "A repeated counter is the mark of a cloned key, and it goes unnoticed."),
    ("short-r", Accept, "Hardware gives a short r about 1 time in 256, so real users are refused at random."),
    ("short-s", Accept, "Hardware gives a short s about 1 time in 256, so real users are refused at random."),
    ("high-s", Accept, "Hardware may give a high s every other time, so real users are refused at random."),
    (
        "flags=0x05",
        Accept,
        "A user who is verified as well as present is refused: test bits, not the whole byte.",
    ),
];

/// One fault, and the answer that it should get.
pub struct Case {
    pub fault: Fault,
    pub expected: Answer,
}

impl Case {
    pub fn is_standard(&self) -> bool {
        self.standard_reason().is_some()
    }

    /// Why the other answer matters.
    pub fn why(&self) -> String {
        let unusual = || format!("--expect says to {} this: {}.", self.expected, self.fault.kind().effect);
        self.standard_reason().map_or_else(unusual, str::to_owned)
    }

    /// Whether the lie is measured against the latest login that the server took.
    pub fn needs_honest_run(&self) -> bool {
        let name = self.fault.kind().name;
        name == "replay" || name.starts_with("counter")
    }

    fn standard_reason(&self) -> Option<&'static str> {
        standard()
            .find(|(case, _)| case.fault == self.fault && case.expected == self.expected)
            .map(|(_, why)| why)
    }
}

fn standard() -> impl Iterator<Item = (Case, &'static str)> {
    let fault = |name: &str| name.parse().expect("the standard cases are in the catalogue");
    STANDARD.into_iter().map(move |(name, expected, why)| (Case { fault: fault(name), expected }, why))
}

/// The value of `--expect`.
#[derive(Clone)]
pub struct Expectation(Fault, Answer);

impl FromStr for Expectation {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        const FORM: &str = "write FAULT=accept or FAULT=reject";
        let (fault, answer) = text.rsplit_once('=').context(FORM)?;
        let answer = match answer.trim().to_lowercase().as_str() {
            "accept" => Accept,
            "reject" => Reject,
            _ => bail!(FORM),
        };
        Ok(Self(fault.parse()?, answer))
    }
}

/// The standard cases, changed as the command line says.
pub fn choose(expectations: &[Expectation], require_uv: bool, only: &[Fault]) -> Result<Vec<Case>> {
    let wanted = |fault: &Fault| fault.kind().name != NO_UV || require_uv || only.contains(fault);
    let mut cases: Vec<_> = standard().map(|(case, _)| case).filter(|case| wanted(&case.fault)).collect();
    for Expectation(fault, expected) in expectations {
        match cases.iter_mut().find(|case| case.fault == *fault) {
            Some(case) => case.expected = *expected,
            None => cases.push(Case { fault: fault.clone(), expected: *expected }),
        }
    }
    for fault in only {
        let known = cases.iter().any(|case| case.fault == *fault);
        ensure!(known, "there is no case {fault}; add one with --expect {fault}=accept or {fault}=reject");
    }
    cases.retain(|case| only.is_empty() || only.contains(&case.fault));
    Ok(cases)
}
