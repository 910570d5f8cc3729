//! A case's name, which is the same in every run.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context as _, Result, bail};
use serde::{Serialize, Serializer};
use sk_soft_token::attestation::Attestation;
use sk_soft_token::{CoseAlgorithm, Fault, FaultKind, Step};

use crate::scenario::{self, Scenario};

const USERNAMELESS: &str = "usernameless";

/// Such as `no-up`, `replayed@usernameless` or `bad-signature@rs256`.
#[derive(Debug, Clone, PartialEq)]
pub struct Name {
    pub(crate) subject: Subject,
    pub(crate) variant: Variant,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Subject {
    Fault(Fault),
    /// Another account's key, which the check registers itself.
    OtherKey,
    Scenario(&'static Scenario),
}

/// How a case differs from the honest ceremony, besides its lie.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Variant {
    #[default]
    Plain,
    /// The login names no user, on a site that has both kinds of login.
    Usernameless,
    Algorithm(CoseAlgorithm),
    /// The registration is attested in this way.
    Format(Attestation),
}

impl Name {
    /// The fault that offers `key`, which is registered to another account.
    pub fn other_key(key: &str) -> sk_soft_token::Result<Fault> {
        format!("{}={key}", other_key_kind().name).parse()
    }

    /// Whether only a check of a site has this case.
    pub(crate) fn needs_site(&self) -> bool {
        matches!(self.subject, Subject::Scenario(_))
            || matches!(self.variant, Variant::Usernameless | Variant::Algorithm(_))
    }
}

pub(super) fn other_key_kind() -> &'static FaultKind {
    let tests_accounts = |kind: &&FaultKind| kind.trials.iter().any(|trial| trial.step == Step::Account);
    FaultKind::all().iter().find(tests_accounts).expect("the catalogue tests every step of a login")
}

impl From<Subject> for Name {
    fn from(subject: Subject) -> Self {
        Self { subject, variant: Variant::Plain }
    }
}

impl From<Fault> for Name {
    fn from(fault: Fault) -> Self {
        Subject::Fault(fault).into()
    }
}

impl FromStr for Name {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        // A key's name or an origin may have an @ of its own.
        let (text, variant) = match text.rsplit_once('@').map(|(rest, word)| (rest, word.parse())) {
            Some((rest, Ok(variant))) => (rest, variant),
            _ => (text, Variant::Plain),
        };
        let word = text.trim().to_lowercase();
        let subject = match scenario::all().find(|scenario| scenario.name == word) {
            Some(scenario) => Subject::Scenario(scenario),
            None if word == other_key_kind().name => Subject::OtherKey,
            None => Subject::Fault(text.parse()?),
        };
        Ok(Self { subject, variant })
    }
}

impl FromStr for Variant {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim() {
            USERNAMELESS => Ok(Self::Usernameless),
            text => match Attestation::from_name(text) {
                Some(format) => Ok(Self::Format(format)),
                None => Ok(Self::Algorithm(text.parse()?)),
            },
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.subject {
            Subject::Fault(fault) => write!(f, "{fault}")?,
            Subject::OtherKey => f.write_str(other_key_kind().name)?,
            Subject::Scenario(scenario) => f.write_str(scenario.name)?,
        }
        match self.variant {
            Variant::Plain => Ok(()),
            Variant::Format(format) => write!(f, "@{}", format.name()),
            Variant::Usernameless => write!(f, "@{USERNAMELESS}"),
            Variant::Algorithm(algorithm) => write!(f, "@{}", algorithm.to_string().to_lowercase()),
        }
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// What a server does with a case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    Accept,
    Reject,
    /// Only ever observed.
    Timeout,
    /// Only ever expected: the site may answer either way.
    Policy,
    /// Only ever expected: a client must end, and may succeed or fail.
    End,
}

impl Answer {
    /// Whether, as an expectation, it is met by `observed`.
    pub fn is_met_by(self, observed: Option<Self>) -> bool {
        observed == Some(self) || self == Self::End && matches!(observed, Some(Self::Accept | Self::Reject))
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Accept => "accept",
            Self::Reject => "reject",
            Self::Timeout => "timeout",
            Self::Policy => "policy",
            Self::End => "end",
        })
    }
}

/// The value of `--expect`.
#[derive(Debug, Clone)]
pub struct Expectation {
    pub(crate) name: Name,
    pub(crate) answer: Answer,
}

impl FromStr for Expectation {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        const FORM: &str = "write FAULT=accept or FAULT=reject";
        let (name, answer) = text.rsplit_once('=').context(FORM)?;
        let answer = match answer.trim().to_lowercase().as_str() {
            "accept" => Answer::Accept,
            "reject" => Answer::Reject,
            _ => bail!(FORM),
        };
        Ok(Self { name: name.parse()?, answer })
    }
}
