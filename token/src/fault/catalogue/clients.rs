//! What a client must do under the faults that were made to test verifiers.

use crate::fault::Conduct::{Broken, Legal, Refusing, Shipped, Silent};
use crate::fault::{ClientTrial, Conduct};

const SIGNS: &[&str] = &["sign", "probe"];
const CEREMONIES: &[&str] = &["enroll", "sign"];

const fn at_login(conduct: Conduct, front: &'static str, why: &'static str) -> ClientTrial {
    ClientTrial::new(conduct, front, why).at(SIGNS)
}

const fn at_registration(conduct: Conduct, front: &'static str, why: &'static str) -> ClientTrial {
    ClientTrial::new(conduct, front, why).at(&["enroll"]).prefixed("create:")
}

/// Only CTAP2 hands a client the authenticator data as the key wrote it.
const fn in_auth_data(conduct: Conduct, why: &'static str) -> [ClientTrial; 2] {
    [at_registration(conduct, "ctap2", why), at_login(conduct, "ctap2", why)]
}

/// The provider makes no odd keys.
const fn new_key(why: &'static str) -> [ClientTrial; 2] {
    [at_registration(Legal, "ctap2", why), at_registration(Legal, "u2f", why)]
}

/// Once, since a client may rightly ask again for as long as it is refused.
const fn refusal(front: &'static str, why: &'static str) -> ClientTrial {
    ClientTrial::new(Refusing, front, why).at(CEREMONIES).once()
}

const fn status(code: &'static str) -> ClientTrial {
    let why = "The key answers with an error, which may be unknown or a vendor's (CTAP 2.1, 8.2).";
    ClientTrial::new(Refusing, "ctap2", why).at(&["enroll", "sign", "probe"]).with(code).once()
}

pub(super) const SHAPE: &[ClientTrial] = &[at_login(
    Legal,
    ClientTrial::ANY,
    "ECDSA's r and s are any numbers below the curve's order (FIPS 186-5, 6.4.1).",
)];
pub(super) const INVALID_SIGNATURE: &[ClientTrial] =
    &[at_login(Broken, ClientTrial::ANY, "The signature does not verify.")];
pub(super) const WRONG_RP: &[ClientTrial] =
    &in_auth_data(Broken, "The authenticator data is for another RP ID (WebAuthn 6.1).");
pub(super) const NO_UP: &[ClientTrial] =
    &[at_login(Broken, ClientTrial::ANY, "The key was asked for a touch, and reports none (WebAuthn 6.1).")];

pub(super) const UV_FAILED: &[ClientTrial] = {
    const WHY: &str = "Built-in verification misses once (CTAP 2.1, 6.5.3.1).";
    &[ClientTrial::new(Refusing, "ctap2", WHY).once(), ClientTrial::new(Refusing, "provider", WHY).once()]
};
pub(super) const TOUCH_DENIED: &[ClientTrial] = {
    const WHY: &str = "The user declines (CTAP 2.1, 6.1.2 and 6.2.2).";
    &[refusal("ctap2", WHY), refusal("provider", WHY)]
};
pub(super) const TOUCH_TIMEOUT: &[ClientTrial] = {
    const WHY: &str = "Nobody touches the key in time (CTAP 2.1, 6.1.2 and 6.2.2).";
    &[refusal("ctap2", WHY), refusal("provider", WHY)]
};
pub(super) const TOUCH_DELAY: &[ClientTrial] = &[ClientTrial::new(
    Legal,
    ClientTrial::ANY,
    "The user takes a moment, in which a USB key sends keepalives (CTAP 2.1, 11.2.9.1.7).",
)
.at(CEREMONIES)
.with("250ms")
.delaying(250)];
pub(super) const UNPLUGGED: &[ClientTrial] =
    &[ClientTrial::new(Silent, ClientTrial::ANY, "No key is plugged in, so the client may wait for one.")];
pub(super) const ERROR: &[ClientTrial] =
    &[status("0x2e"), status("0x36"), status("0x7f"), status("0x50"), status("0xe0"), status("0xff")];

pub(super) const EXTENSION_DATA: &[ClientTrial] = {
    const UNKNOWN: &str = "The key signs an extension that the client does not know (WebAuthn 9).";
    const UNASKED: &str =
        "The key signs an extension unasked, which a verifier may refuse (WebAuthn 7.1, 7.2).";
    &[
        at_registration(Legal, "ctap2", UNKNOWN).with("unknown"),
        at_login(Legal, "ctap2", UNKNOWN).with("unknown"),
        at_registration(Shipped, "ctap2", UNASKED),
        at_login(Shipped, "ctap2", UNASKED),
    ]
};
pub(super) const MALFORMED_AUTH_DATA: &[ClientTrial] =
    &in_auth_data(Broken, "The authenticator data's length does not agree with its flags (WebAuthn 6.1).");
pub(super) const AT_IN_LOGIN: &[ClientTrial] =
    &[at_login(Shipped, "ctap2", "An assertion has credential data, which WebAuthn 6.1 forbids.")];
pub(super) const NO_AT: &[ClientTrial] =
    &[at_registration(Broken, "ctap2", "A registration's flags deny its credential data (WebAuthn 6.1).")];
pub(super) const SYNCED: &[ClientTrial] =
    &[at_registration(Legal, "ctap2", "A key may be backed up, and have no counter (WebAuthn 6.1.3).")];
pub(super) const NO_COUNTER: &[ClientTrial] = &new_key("A key need not have a counter (WebAuthn 6.1.1).");
pub(super) const ID_LENGTH: &[ClientTrial] = {
    const SHORT: [ClientTrial; 2] = new_key("A credential id may have only 16 bytes (WebAuthn 4).");
    const LONG: &str = "The id is longer than the 1,023 bytes that WebAuthn 6.5.1 allows.";
    &[SHORT[0].with("16"), SHORT[1].with("16"), at_registration(Broken, "ctap2", LONG).with("2048")]
};
pub(super) const ZERO_X: &[ClientTrial] =
    &new_key("One public key in 256 has an x that starts with a zero byte (RFC 9053, 7.1.1).");
pub(super) const OFF_CURVE: &[ClientTrial] =
    &[at_registration(Broken, "ctap2", "The public key is not on its curve.")];
pub(super) const COSE_ORDER: &[ClientTrial] =
    &[at_registration(Shipped, "ctap2", "The public key's members are out of order (CTAP 2.1, 8).")];
