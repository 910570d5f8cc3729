//! The cases for the malformed messages of fido2tls and SASL `FIDO2`.
//!
//! A server must refuse one that lacks a part of what it has to verify. Nothing demands that it refuse
//! one in which all of that is there.

use sk_soft_token::Step::{AssertionRequired, Signature};
use sk_soft_token::damage::{Damage, Verb};
use sk_soft_token::{Client, Fault, Trial};

use super::Case;

const EXTENSION: &str = "fido2tlsExtension";
const CERTIFICATE: &str = "fido2tlsCertificate";
const INITIAL_RESPONSE: &str = "saslInitialResponse";
const RESPONSE: &str = "saslResponse";

const SIZES: &[&str] = &["drop:", "empty:", "cut:", "grow:", "repeat:"];
/// Too long for a length of one byte, and for a buffer of the honest size.
const OVERFLOW: &str = "grow:=300";
/// No point of P-256 has a y of 0.
const OFF_CURVE: &str = "set:.y=h'0000000000000000000000000000000000000000000000000000000000000000'";

/// Each message's cases: a member, and damages to it that are written without its path.
type Table = &'static [(&'static str, &'static [&'static str])];

const EXTENSION_CASES: Table = &[
    ("", &["empty:", "cut:", "grow:", "repeat:", "add:.extra=h'00'", "set:=h'30'", "set:=h'3084ffffffff'"]),
    (".publicKey", &["drop:", "empty:", "cut:.y", "grow:.y", "grow:.y=300", "repeat:", "retype:"]),
    (".publicKey", &["set:.form=h'02'", OFF_CURVE]),
    (".flags", SIZES),
    (".flags", &["retype:", OVERFLOW]),
    (".counter", &["drop:", "empty:", "repeat:", "retype:", "grow:.high=2", "grow:.high=300"]),
    (".counter", &["set:.high=h'ff'", "set:.high=h'01'"]),
    (".signature", &["drop:", "empty:", "cut:.s", "grow:.s", "grow:.s=300", "repeat:", "retype:"]),
    (".challenge", SIZES),
    (".challenge", &["retype:", OVERFLOW]),
];
const CERTIFICATE_CASES: Table = &[
    (".extension", &["repeat:"]),
    (".validity", &["set:=200101000000Z/200101000500Z", "set:=20990101000000Z/20990101000500Z"]),
    (".validity", &["set:.notAfter=99991231235959Z", "empty:.notBefore", "cut:.notAfter"]),
    (".signature", &["empty:", "cut:", "set:=h'3006020101020101'"]),
];
const INITIAL_RESPONSE_CASES: Table = &[
    ("", &["empty:", "cut:", "grow:"]),
    (".mechanism", &["empty:", "cut:", OVERFLOW]),
    (".length", &["drop:", "set:=h'ffffffff'", "set:=h'80000000'", "set:=h'7fffffff'"]),
    (".publicKey", &["empty:", "cut:.y", "grow:.y", "grow:.y=300", "repeat:", "set:.form=h'02'", OFF_CURVE]),
];
const RESPONSE_CASES: Table = &[
    ("", &["empty:", "grow:", "grow:=65536", "repeat:"]),
    (".flags", &["drop:", "grow:"]),
    (".counter", &["drop:", "cut:", "grow:=4"]),
    (".signature", &["drop:", "cut:.r", "cut:.s", "grow:.r", "grow:.s=300"]),
];

const fn policy(note: &'static str) -> Trial {
    Trial::policy(AssertionRequired, note).rare()
}

/// A parser may be what refuses it, so only the wrong answer says anything of the step.
static INCOMPLETE: Trial = {
    let harm = "An assertion passes though a part that the server must verify is missing or wrong.";
    let trial = Trial::refuse(AssertionRequired, harm).isolating_for(&[]).rare();
    trial.same_flaw_as(&["truncated-assertion"]).resting_on(Signature)
};
static LENIENT: Trial =
    policy("All of the assertion is there, and how strictly to read it is the server's choice.");
static NO_COUNTER: Trial = policy("A missing counter may be read as 0, which a key without one signs.");
static WRAPPER: Trial = policy(
    "No step looks at the certificate around the assertion. The challenge shows that it is fresh, and the \
     handshake that the client holds its key.",
);

/// None, unless `client` is `pg connect`.
pub fn cases(client: Option<Client>) -> Vec<Case> {
    let messages = match client {
        Some(Client::Fido2Tls) => [(EXTENSION, EXTENSION_CASES), (CERTIFICATE, CERTIFICATE_CASES)],
        Some(Client::Sasl) => [(INITIAL_RESPONSE, INITIAL_RESPONSE_CASES), (RESPONSE, RESPONSE_CASES)],
        _ => return Vec::new(),
    };
    let mut cases = Vec::new();
    for (message, table) in messages {
        for (member, damages) in table {
            for damage in *damages {
                let text = format!("damage={}", damage.replacen(':', &format!(":{message}{member}"), 1));
                let fault: Fault = text.parse().expect("a test reads the tables");
                let trial = fault.damage().and_then(trial);
                cases.push(Case::of_fault(fault, trial));
            }
        }
    }
    cases
}

/// Whether the damage is to a message of `pg connect`.
pub fn has(damage: Damage<'_>) -> bool {
    [EXTENSION, CERTIFICATE, INITIAL_RESPONSE, RESPONSE].contains(&damage.message())
}

/// What the answer to such damage means. `None` if only its author can say.
pub fn trial(damage: Damage<'_>) -> Option<&'static Trial> {
    let mut names = damage.path.split('.').skip(1);
    let (field, part) = (names.next().unwrap_or_default(), names.next());
    let takes_away = matches!(damage.verb, Verb::Drop | Verb::Empty | Verb::Cut(_));
    Some(match (damage.message(), field, damage.verb) {
        (CERTIFICATE, "extension", _) if takes_away => &INCOMPLETE,
        (CERTIFICATE, ..) => &WRAPPER,
        (INITIAL_RESPONSE, "mechanism" | "length", _) => &LENIENT,
        (EXTENSION, "counter", _) if part == Some("high") => &LENIENT,
        (EXTENSION, "counter", _) if takes_away => &NO_COUNTER,
        _ if takes_away => &INCOMPLETE,
        // A server may find the key by its coordinates, and verify with the one that it has stored.
        (_, "publicKey", Verb::Set(_)) if part == Some("form") => &LENIENT,
        (_, "publicKey", Verb::Set(_)) => &INCOMPLETE,
        (EXTENSION, "", Verb::Set(_)) => &INCOMPLETE,
        (_, _, Verb::Set(_)) => return None,
        // With no lengths between the fields, this moves the signature.
        (RESPONSE, "flags" | "counter", _) => &INCOMPLETE,
        (RESPONSE, "signature", _) if part == Some("r") => &INCOMPLETE,
        _ => &LENIENT,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Answer::{Policy, Reject};

    #[test]
    fn every_case_has_a_verdict_and_only_what_is_missing_must_be_refused() {
        let all = [cases(Some(Client::Fido2Tls)), cases(Some(Client::Sasl))].concat();
        assert!(all.iter().all(|case| case.trial.is_some_and(|trial| trial.is_rare) && case.is_malformed()));
        for (damage, answer) in [
            ("drop:fido2tlsExtension.challenge", Reject),
            ("grow:saslResponse.flags", Reject),
            ("grow:saslResponse", Policy),
            ("set:fido2tlsExtension.counter.high=h'ff'", Policy),
            ("repeat:fido2tlsCertificate.extension", Policy),
            ("empty:fido2tlsCertificate.signature", Policy),
        ] {
            let case = all.iter().find(|case| case.name.to_string() == format!("damage={damage}"));
            assert_eq!(case.map(|case| case.expected), Some(answer), "{damage}");
        }
        assert!(cases(Some(Client::Listing)).is_empty());
    }
}
