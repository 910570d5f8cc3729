//! The table of faults.

use std::time::Duration;

use super::{Effect, TOUCH_TIMEOUT};
use crate::flags;

/// A row of the catalogue of faults.
#[derive(Debug)]
#[non_exhaustive]
pub struct FaultKind {
    /// The name, without a value.
    pub name: &'static str,
    /// What the client gets.
    pub effect: &'static str,
    form: Form,
}

#[derive(Debug)]
enum Form {
    Bare(Effect),
    Valued { value: Value, default: Option<Effect>, parse: fn(&str) -> Option<Effect> },
}

/// How a value is shown in a fault's usage, and what it may be.
#[derive(Debug)]
struct Value {
    placeholder: &'static str,
    range: &'static str,
}

const BYTE: Value = Value { placeholder: "0xNN", range: "a byte, 0x00 to 0xff" };
const COUNT: Value = Value { placeholder: "N", range: "N from 0 to 4294967295" };
const TIME: Value = Value { placeholder: "TIME", range: "a unit, such as 500ms or 2s, and at most 1h" };
const CODE: Value = Value {
    placeholder: "N",
    range: "a provider code (negative) or a CTAP status (1 to 255, or 0x01 to 0xff)",
};

static CATALOGUE: &[FaultKind] = &[
    bare("no-up", "the user presence flag cleared", Effect::ClearFlags(flags::UP)),
    bare("no-uv", "the user verification flag cleared", Effect::ClearFlags(flags::UV)),
    valued("flags", "exactly this flags byte", BYTE, None, |text| number(text).map(Effect::SetFlags)),
    valued(
        "counter-rollback",
        "the last honest assertion's counter minus N (default 1, floor 0)",
        COUNT,
        Some(Effect::CounterBack(1)),
        |text| number(text).map(Effect::CounterBack),
    ),
    bare("counter-stuck", "the last honest assertion's counter again", Effect::CounterBack(0)),
    valued("counter", "exactly this counter; 0 is a key without one", COUNT, None, |text| {
        number(text).map(Effect::CounterExactly)
    }),
    bare("short-r", "a valid ECDSA signature whose r has 31 bytes", Effect::ShortR),
    bare("short-s", "a valid ECDSA signature whose s has 31 bytes", Effect::ShortS),
    bare("high-s", "a valid ECDSA signature with s in the upper half of the order", Effect::HighS),
    bare("low-s", "a valid ECDSA signature with s in the lower half of the order", Effect::LowS),
    bare("bad-signature", "a well-formed signature that does not verify", Effect::BadSignature),
    bare("wrong-rp", "a signature for another application", Effect::WrongRp),
    bare("wrong-challenge", "a signature over other data", Effect::WrongChallenge),
    bare("wrong-key", "a signature by another key", Effect::WrongKey),
    bare("replay", "the last honest assertion, whole", Effect::Replay),
    bare("touch-denied", "a refused touch", Effect::TouchDenied),
    bare("touch-timeout", "a time-out of the touch, without the wait", Effect::TouchTimeout),
    valued("touch-delay", "a touch after this wait", TIME, None, |text| time(text).map(Effect::TouchDelay)),
    valued(
        "touch-manual",
        "a wait for `sk-soft touch`, and a time-out after TIME (default 30s)",
        TIME,
        Some(Effect::TouchManual(TOUCH_TIMEOUT)),
        |text| time(text).map(Effect::TouchManual),
    ),
    bare("unplugged", "no device", Effect::Unplugged),
    valued("error", "this provider code (negative) or CTAP status (positive)", CODE, None, |text| {
        number(text).filter(|&code| code != 0 && code <= 0xff).map(Effect::Error)
    }),
];

impl FaultKind {
    /// Every fault there is.
    pub fn all() -> &'static [Self] {
        CATALOGUE
    }

    /// How the fault is written, such as `counter-rollback[=N]`.
    pub fn usage(&self) -> String {
        match &self.form {
            Form::Bare(_) => self.name.to_owned(),
            Form::Valued { value, default: None, .. } => format!("{}={}", self.name, value.placeholder),
            Form::Valued { value, .. } => format!("{}[={}]", self.name, value.placeholder),
        }
    }

    /// On failure, the words that complete "write USAGE".
    pub(super) fn effect_of(&self, text: Option<&str>) -> Result<Effect, String> {
        match &self.form {
            Form::Bare(effect) if text.is_none() => Ok(*effect),
            Form::Bare(_) => Err(", with no value".into()),
            Form::Valued { value, default, parse } => {
                text.map_or(*default, parse).ok_or_else(|| format!(", with {}", value.range))
            }
        }
    }
}

const fn bare(name: &'static str, description: &'static str, effect: Effect) -> FaultKind {
    FaultKind { name, effect: description, form: Form::Bare(effect) }
}

const fn valued(
    name: &'static str,
    description: &'static str,
    value: Value,
    default: Option<Effect>,
    parse: fn(&str) -> Option<Effect>,
) -> FaultKind {
    FaultKind { name, effect: description, form: Form::Valued { value, default, parse } }
}

/// Decimal, or hex after `0x`.
fn number<T: TryFrom<i64>>(text: &str) -> Option<T> {
    let value = match text.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok()?.into(),
        None => text.parse::<i64>().ok()?,
    };
    value.try_into().ok()
}

fn time(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok().filter(|&time| time <= Duration::from_secs(3600))
}
