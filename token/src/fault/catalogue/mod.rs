//! The table of faults, in parts.

mod attestation;
mod authenticator;
mod browser;
mod clients;
mod common;
pub(super) mod damage;
mod device;
mod device_trials;
mod provider;
mod server;

use super::FaultKind;
use super::kind::Value;

const PARTS: &[&[FaultKind]] = &[
    common::ROWS,
    authenticator::ROWS,
    attestation::ROWS,
    browser::ROWS,
    provider::ROWS,
    device::ROWS,
    server::ROWS,
];

/// The number of rows in the first `parts` parts.
const fn rows_in(parts: usize) -> usize {
    if parts == 0 { 0 } else { rows_in(parts - 1) + PARTS[parts - 1].len() }
}

static CATALOGUE: [FaultKind; rows_in(PARTS.len())] = {
    let mut rows = [PARTS[0][0]; _];
    let mut part = 0;
    while part < PARTS.len() {
        let (_, rest) = rows.split_at_mut(rows_in(part));
        rest.split_at_mut(PARTS[part].len()).0.copy_from_slice(PARTS[part]);
        part += 1;
    }
    rows
};

impl FaultKind {
    /// Every fault there is.
    pub fn all() -> &'static [Self] {
        &CATALOGUE
    }

    /// Whether only the USB device can tell it.
    #[doc(hidden)]
    pub fn is_for_device(&self) -> bool {
        device::ROWS.iter().any(|row| row.name == self.name)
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
