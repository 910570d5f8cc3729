//! What stands between a call and the key: either little, or all that OpenSSH's own USB code asks.

mod lenient;
mod rules;
mod usb;

use sk_soft_token::Policy;

pub use rules::{Listed, Manner};

/// The manner that the token's profile asks for.
pub fn of(policy: &Policy<'_>) -> &'static dyn Manner {
    if policy.model().lenient_provider { &lenient::Lenient } else { &usb::Usb }
}
