//! How faults are written.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::catalogue::damage::ceremonies;
use super::device::DeviceLie;
use super::{AlgorithmLie, AttestationLie, AuthDataLie, ClientLie, Effect, FaultKind, When};
use crate::damage::Damage;
use crate::{CoseAlgorithm, Error, Result};

const MAX_LIST_LEN: usize = 4096;
const HOP: &str = "hop";

/// One exact way to misbehave, written `name` or `name=value`, and after `create:` for a registration.
/// After `hop2:`, it is only for the second server of an SSH login.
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
    when: When,
    hop: Option<u32>,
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

    /// `earlier` and then `later`, without the ones of `earlier` that `later` repeats. A process that
    /// inherits its parent's faults thus suffers them once.
    pub fn joined(earlier: &[Self], later: &[Self]) -> Vec<Self> {
        earlier.iter().filter(|fault| !later.contains(fault)).chain(later).cloned().collect()
    }

    /// The fault for logins whose row has this effect, and no value.
    pub(crate) fn with_effect(effect: Effect) -> Self {
        let kind = FaultKind::all().iter().find(|kind| kind.effect_of(None) == Ok(effect));
        Self { kind: kind.expect("the effect has a row"), value: None, when: When::Login, hop: None, effect }
    }

    /// The same fault at another ceremony, if its row allows that.
    pub(crate) fn at(&self, when: When) -> Option<Self> {
        self.kind.when.covers(when).then(|| Self { when, hop: None, ..self.clone() })
    }

    /// The one hop of an SSH login that it is aimed at.
    #[doc(hidden)]
    pub fn hop(&self) -> Option<u32> {
        self.hop
    }

    /// The same fault of a login, aimed at one hop.
    #[doc(hidden)]
    #[must_use]
    pub fn aimed_at(&self, hop: u32) -> Self {
        Self { hop: Some(hop), ..self.clone() }
    }

    /// Whether it takes the device away.
    #[doc(hidden)]
    pub fn unplugs(&self) -> bool {
        self.effect == Effect::UNPLUGGED
    }

    /// Whether the key gives its last honest assertion again.
    #[doc(hidden)]
    pub fn replays(&self) -> bool {
        self.effect == Effect::Statement(super::StatementLie::Replay)
    }

    /// The fault's entry in the catalogue.
    pub fn kind(&self) -> &'static FaultKind {
        self.kind
    }

    /// Whether the fault picks among ECDSA's many signatures, and so cannot apply to Ed25519.
    pub fn needs_ecdsa(&self) -> bool {
        self.effect.is_shape()
    }

    /// The algorithm of the key that it has a registration make, if it settles that.
    #[doc(hidden)]
    pub fn new_algorithm(&self) -> Option<CoseAlgorithm> {
        match self.effect {
            Effect::Algorithm(AlgorithmLie::Named(algorithm)) => Some(algorithm),
            Effect::Attestation(AttestationLie::Flaw(flaw)) if flaw.needs_rsa() => Some(CoseAlgorithm::Rs256),
            _ => None,
        }
    }

    /// The ceremony that it is written for.
    pub fn when(&self) -> When {
        self.when
    }

    /// What follows the `=`.
    pub fn value(&self) -> Option<&str> {
        self.value.as_deref()
    }

    /// The lie, if it is a client's to tell.
    pub fn client_lie(&self) -> Option<ClientLie> {
        match self.effect {
            Effect::Client(lie) => Some(lie),
            _ => None,
        }
    }

    /// The damage that it does, if it is of that kind.
    #[doc(hidden)]
    pub fn damage(&self) -> Option<Damage<'_>> {
        let is_damage = matches!(
            self.effect,
            Effect::Damage | Effect::Client(ClientLie::Damage) | Effect::Device(DeviceLie::Damage)
        );
        self.value().filter(|_| is_damage).and_then(Damage::parse)
    }

    /// How far below a server's counter for the key it reports, if that is what it does.
    pub fn counter_steps_back(&self) -> Option<u32> {
        match self.effect {
            Effect::AuthData(AuthDataLie::CounterBack(steps)) => Some(steps),
            _ => None,
        }
    }

    /// The flags that it reports, if they are fixed.
    pub fn fixed_flags(&self) -> Option<u8> {
        match self.effect {
            Effect::AuthData(AuthDataLie::SetFlags(flags)) => Some(flags),
            _ => None,
        }
    }

    /// The counter that it reports, if that is a fixed one.
    pub fn fixed_counter(&self) -> Option<u32> {
        match self.effect {
            Effect::AuthData(AuthDataLie::CounterExactly(counter)) => Some(counter),
            _ => None,
        }
    }
}

/// The fault that a slip was most likely meant for. The provider does without the crate for this.
#[cfg(feature = "trials")]
fn nearest(name: &str) -> Option<&'static FaultKind> {
    let likeness = |kind: &FaultKind| {
        strsim::jaro_winkler(name, kind.name) + strsim::normalized_damerau_levenshtein(name, kind.name)
    };
    FaultKind::all()
        .iter()
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)))
        .filter(|kind| likeness(kind) > 1.3)
}

#[cfg(not(feature = "trials"))]
fn nearest(_: &str) -> Option<&'static FaultKind> {
    None
}

impl FromStr for Fault {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, value) = match text.split_once('=') {
            Some((name, value)) => (trim(name).to_lowercase(), Some(trim(value))),
            None => (trim(text).to_lowercase(), None),
        };
        let (when, hop, name) = match name.split_once(':').map(|(prefix, name)| (trim(prefix), trim(name))) {
            Some(("create", name)) => (When::Registration, None, name),
            Some((prefix, name)) if prefix.starts_with(HOP) => (When::Login, Some(hop(prefix)?), name),
            _ => (When::Login, None, name.as_str()),
        };
        let kind = FaultKind::all().iter().find(|kind| kind.name == name).ok_or_else(|| {
            let guess =
                nearest(name).map(|kind| format!(" did you mean {}?", kind.usage())).unwrap_or_default();
            Error::BadFault(format!("unknown fault {name:?};{guess} `sk-soft fault kinds` lists the faults"))
        })?;
        if !kind.when.covers(when) && !kind.is_for_device() {
            let (only, usage) = (kind.when, kind.usage());
            return Err(Error::BadFault(format!("the fault {name} applies only to {only}s: write {usage}")));
        }
        let value = value.map(|value| if kind.takes_a_name() { value.to_owned() } else { plain(value) });
        let effect = kind.effect_of(value.as_deref()).map_err(|wanted| {
            Error::BadFault(format!("bad fault {:?}: write {}{wanted}", trim(text), kind.usage()))
        })?;
        let fault = Self { kind, value, when, hop, effect };
        if fault.device_lie().is_some() && (when != When::Login || hop.is_some()) {
            let right = Self { when: When::Login, hop: None, ..fault };
            return Err(Error::BadFault(format!("the device's faults take no prefix: write {right}")));
        }
        if let Some(only) = fault.damage().and_then(ceremonies).filter(|only| !only.covers(when)) {
            let right = Self { when: only, hop: None, ..fault };
            return Err(Error::BadFault(format!("only {only}s have that message: write {right}")));
        }
        Ok(fault)
    }
}

fn hop(prefix: &str) -> Result<u32> {
    let number = prefix[HOP.len()..].parse().ok().filter(|&number| number > 0);
    number.ok_or_else(|| Error::BadFault(format!("bad hop {prefix:?}: write hop1:, hop2: and so on")))
}

/// A duration may have a line break inside, which would divide a list or a message.
fn plain(value: &str) -> String {
    value.to_lowercase().replace(|c: char| c.is_control() && c.is_whitespace(), " ")
}

fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.value.as_ref().map(|value| format!("={value}")).unwrap_or_default();
        let hop = self.hop.map(|hop| format!("{HOP}{hop}:")).unwrap_or_default();
        f.pad(&format!("{hop}{}{}{value}", self.when.prefix(), self.kind.name))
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
        (self.when, self.hop, self.effect) == (other.when, other.hop, other.effect)
            && (!self.kind.takes_a_name() || self.value == other.value)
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
