//! The table of faults, in three parts.

mod authenticator;
mod browser;
mod common;

use super::FaultKind;
use super::kind::Value;

const PARTS: [&[FaultKind]; 3] = [common::ROWS, authenticator::ROWS, browser::ROWS];

static CATALOGUE: [FaultKind; PARTS[0].len() + PARTS[1].len() + PARTS[2].len()] = {
    let mut rows = [PARTS[0][0]; _];
    let (first, rest) = rows.split_at_mut(PARTS[0].len());
    let (second, third) = rest.split_at_mut(PARTS[1].len());
    first.copy_from_slice(PARTS[0]);
    second.copy_from_slice(PARTS[1]);
    third.copy_from_slice(PARTS[2]);
    rows
};

impl FaultKind {
    /// Every fault there is.
    pub fn all() -> &'static [Self] {
        &CATALOGUE
    }
}

/// Decimal, or hex after `0x`.
fn number<T: TryFrom<i64>>(text: &str) -> Option<T> {
    let value = match text.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16).ok()?.into(),
        None => text.parse::<i64>().ok()?,
    };
    value.try_into().ok()
}
