//! The provider's own faults: a row for each of its functions.

use super::Value;
use crate::fault::Conduct::{Broken, Refusing, Silent};
use crate::fault::When::Registration;
use crate::fault::provider::{Call, ProviderLie};
use crate::fault::{ClientTrial, Conduct, Effect, FaultKind};

const ANSWER: Value = Value {
    placeholder: "ANSWER",
    range: "a result code, null, or BUFFER:null, :empty, :+N or :-N; the buffers are r and s for signing, \
            public-key, key-handle, signature, certificate and authdata for enrolling, and public-key, \
            key-handle, application and user-id for listing, which also takes empty and null-key",
};

const ERROR: &str = "The call returns an error, and leaves the response null (OpenSSH's sk-api.h).";
const UNKNOWN_ERROR: &str = "The call returns a code that sk-api.h lacks, and leaves the response null.";
const NO_DEVICE: &str = "The call finds no device (OpenSSH's sk-api.h), so the client may wait for one.";
const NO_RESPONSE: &str = "The call returns success, and a null pointer in place of its response.";
const NULL: &str = "A buffer of the response is a null pointer, though its length is not 0.";
const LENGTH: &str = "A buffer of the response has a length that its kind cannot have (PROTOCOL.u2f).";
const OPAQUE: &str = "A buffer of the response, whose length nothing fixes, is empty or very long.";

/// The trials that every call has, and then its own.
macro_rules! trials {
    ($prefix:literal, $operation:literal, [$(($value:literal, $conduct:expr, $why:expr)),* $(,)?]) => {{
        const fn trial(value: &'static str, conduct: Conduct, why: &'static str) -> ClientTrial {
            ClientTrial::new(conduct, "provider", why).at(&[$operation]).prefixed($prefix).with(value)
        }
        &[
            trial("-1", Refusing, ERROR),
            trial("-2", Refusing, ERROR),
            trial("-3", Refusing, ERROR),
            trial("-4", Silent, NO_DEVICE),
            trial("-5", Refusing, ERROR),
            trial("-64", Broken, UNKNOWN_ERROR),
            trial("1", Broken, UNKNOWN_ERROR),
            trial("null", Broken, NO_RESPONSE),
            $(trial($value, $conduct, $why)),*
        ]
    }};
}

pub(super) const ROWS: &[FaultKind] = &[
    FaultKind::valued("provider-enroll", "this answer from sk_enroll", ANSWER, None, |text| {
        ProviderLie::parse(Call::Enroll, text).map(Effect::Provider)
    })
    .at(Registration)
    .testing_clients(trials!(
        "create:",
        "enroll",
        [
            ("public-key:null", Broken, NULL),
            ("public-key:empty", Broken, LENGTH),
            ("public-key:-1", Broken, LENGTH),
            ("public-key:+1", Broken, LENGTH),
            ("public-key:+4096", Broken, LENGTH),
            ("key-handle:null", Broken, NULL),
            ("key-handle:empty", Broken, OPAQUE),
            ("key-handle:+65536", Broken, OPAQUE),
            ("signature:null", Broken, NULL),
            ("signature:+4096", Broken, LENGTH),
            ("certificate:null", Broken, NULL),
            ("certificate:+65536", Broken, OPAQUE),
            ("authdata:null", Broken, NULL),
            ("authdata:-1", Broken, LENGTH),
            ("authdata:+65536", Broken, LENGTH),
        ]
    )),
    FaultKind::valued("provider-sign", "this answer from sk_sign", ANSWER, None, |text| {
        ProviderLie::parse(Call::Sign, text).map(Effect::Provider)
    })
    .testing_clients(trials!(
        "",
        "sign",
        [
            ("r:null", Broken, NULL),
            ("r:empty", Broken, LENGTH),
            ("r:+1", Broken, LENGTH),
            ("r:+4096", Broken, LENGTH),
            ("s:null", Broken, NULL),
            ("s:empty", Broken, LENGTH),
            ("s:+1", Broken, LENGTH),
            ("s:+4096", Broken, LENGTH),
        ]
    )),
    FaultKind::valued("provider-list", "this answer from sk_load_resident_keys", ANSWER, None, |text| {
        ProviderLie::parse(Call::List, text).map(Effect::Provider)
    })
    .testing_clients(trials!(
        "",
        "list",
        [
            ("empty", Refusing, "The listing has no keys, and its array is null."),
            ("null-key", Broken, "The listing's array has a null pointer in it."),
            ("public-key:null", Broken, NULL),
            ("public-key:empty", Broken, LENGTH),
            ("public-key:-1", Broken, LENGTH),
            ("public-key:+1", Broken, LENGTH),
            ("public-key:+4096", Broken, LENGTH),
            ("key-handle:null", Broken, NULL),
            ("key-handle:empty", Broken, OPAQUE),
            ("key-handle:+65536", Broken, OPAQUE),
            ("application:null", Broken, "A listed key's application is a null pointer."),
            ("application:empty", Broken, OPAQUE),
            ("application:+65536", Broken, OPAQUE),
            ("user-id:null", Broken, NULL),
            ("user-id:+4096", Broken, OPAQUE),
        ]
    )),
];
