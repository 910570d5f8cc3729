//! How faults are written.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Effect, FaultKind};
use crate::{Error, Result};

const MAX_LIST_LEN: usize = 4096;

/// One exact way to misbehave, written `name` or `name=value`.
///
/// ```
/// # use sk_soft_token::Fault;
/// let fault: Fault = " Counter = 7 ".parse()?;
/// assert_eq!(fault.to_string(), "counter=7");
/// assert!("countre=7".parse::<Fault>().is_err());
/// # Ok::<(), sk_soft_token::Error>(())
/// ```
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Fault {
    kind: &'static FaultKind,
    value: Option<String>,
    pub(crate) effect: Effect,
}

impl Fault {
    /// Parses faults that commas or line breaks divide. Case and stray spaces do not matter.
    pub fn parse_list(list: &str) -> Result<Vec<Self>> {
        if list.len() > MAX_LIST_LEN {
            return Err(Error::BadFault(format!("the fault list is over the limit of {MAX_LIST_LEN} bytes")));
        }
        list.split([',', '\n']).filter(|item| !trim(item).is_empty()).map(str::parse).collect()
    }

    /// The fault's entry in the catalogue.
    pub fn kind(&self) -> &'static FaultKind {
        self.kind
    }

    /// Whether the fault picks among ECDSA's many signatures, and so cannot apply to Ed25519.
    pub fn needs_ecdsa(&self) -> bool {
        self.effect.is_shape()
    }
}

impl FromStr for Fault {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.to_lowercase();
        let (name, value) = match text.split_once('=') {
            Some((name, value)) => (trim(name), Some(trim(value))),
            None => (trim(&text), None),
        };
        let kind = FaultKind::all().iter().find(|kind| kind.name == name).ok_or_else(|| {
            let known: Vec<_> = FaultKind::all().iter().map(FaultKind::usage).collect();
            Error::BadFault(format!("unknown fault {name:?}; the faults are: {}", known.join(", ")))
        })?;
        let effect = kind.effect_of(value).map_err(|wanted| {
            Error::BadFault(format!("bad fault {:?}: write {}{wanted}", trim(&text), kind.usage()))
        })?;
        Ok(Self { kind, value: value.map(str::to_owned), effect })
    }
}

fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => f.pad(&format!("{}={value}", self.kind.name)),
            None => f.pad(self.kind.name),
        }
    }
}

impl fmt::Debug for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Fault({self})")
    }
}

/// Two spellings of one lie are equal, such as `flags=5` and `flags=0x05`.
impl PartialEq for Fault {
    fn eq(&self, other: &Self) -> bool {
        self.effect == other.effect
    }
}

impl Eq for Fault {}

impl TryFrom<String> for Fault {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Fault> for String {
    fn from(fault: Fault) -> Self {
        fault.to_string()
    }
}
