//! The cases for malformed messages: each member of the honest ones, under each verb that suits it.

use sk_soft_token::Step::{self, *};
use sk_soft_token::attestation::Attestation;
use sk_soft_token::damage::{Damage, Tree, Verb};
use sk_soft_token::{Fault, Trial, When};

use super::{Case, Variant};

const FORMAT: &str = "attestationObject.fmt";
const NOT_BASE64: &str = "*";
const STATEMENT_PATH: &str = "attestationObject.attStmt.";

/// The members that each format verifies (Level 3, section 8).
const VERIFIED: [(Attestation, &[&str]); 7] = [
    (Attestation::SelfSigned, &["alg", "sig"]),
    (Attestation::Chain, &["alg", "sig", "x5c"]),
    (Attestation::U2fChain, &["sig", "x5c"]),
    (Attestation::Tpm, &["alg", "sig", "x5c", "certInfo", "pubArea"]),
    (Attestation::AndroidKey, &["alg", "sig", "x5c"]),
    (Attestation::AndroidSafetynet, &["response"]),
    (Attestation::Apple, &["x5c"]),
];

const fn policy(note: &'static str) -> Trial {
    Trial::policy(WellFormed, note).for_passkeys(When::Both).rare()
}

/// A parser may be what refuses it, so only the wrong answer says anything of `step`.
const fn needed_by(step: Step, harm: &'static str, same_flaw_as: &'static [&'static str]) -> Trial {
    Trial::refuse(step, harm).for_passkeys(When::Both).isolating_for(&[]).same_flaw_as(same_flaw_as)
}

static TYPE: Trial = needed_by(
    CeremonyType,
    "Client data without a type passes for either ceremony.",
    &["wrong-type", "create:wrong-type"],
)
.rare();
static CHALLENGE: Trial = needed_by(
    Challenge,
    "Client data without the whole challenge passes, so a response made earlier gets in.",
    &[
        "wrong-challenge",
        "other-challenge",
        "create:other-challenge",
        "empty-challenge",
        "create:empty-challenge",
    ],
)
.rare();
static ORIGIN: Trial =
    needed_by(Origin, "Client data without an origin passes.", &["origin=other", "create:origin=other"])
        .rare();

static SIGNATURE: Trial = needed_by(
    Signature,
    "A login without a whole signature passes, so anyone who knows the credential's id can log in.",
    &["bad-signature"],
)
.rare();
static STATEMENT: Trial = needed_by(
    Attestation,
    "An attestation passes without a part that its verification needs.",
    &["create:bad-attestation", "create:unknown-format"],
)
.rare();
static ALGORITHM: Trial = needed_by(
    Algorithm,
    "A key that names no algorithm passes for one on offer.",
    &["create:alg-not-offered"],
)
.rare();
static UNREADABLE: Trial =
    Trial::refuse(WellFormed, "A response passes though a part that WebAuthn needs cannot be read.")
        .for_passkeys(When::Both)
        .rare();
static UNNEEDED: Trial = policy("No step of WebAuthn needs this member.");
static LENIENT: Trial =
    policy("All of the content is there, and how strictly to read it is the site's choice.");

/// The cases for one ceremony, whose honest `response` is JSON.
pub fn cases(when: When, response: &[u8]) -> Vec<Case> {
    let mut cases = Vec::new();
    for (path, value) in sk_soft_webauthn::members(response) {
        for damage in damages(&path, &value) {
            let Ok(fault) = format!("{}damage={damage}", when.prefix()).parse::<Fault>() else { continue };
            // The bytes of a signed message have their cases under that message's own name.
            if fault.damage().is_some_and(|damage| damage.path == path) {
                cases.extend(trial(&fault).map(|trial| Case::of_fault(fault, Some(trial))));
            }
        }
    }
    cases
}

/// A statement of each format without one of its parts. A site reads each format with code of its own.
pub fn in_formats() -> impl Iterator<Item = Case> {
    VERIFIED.into_iter().flat_map(|(format, members)| {
        let faults =
            members.iter().filter_map(|it| format!("create:damage=drop:{STATEMENT_PATH}{it}").parse().ok());
        faults.map(move |fault| Case::of_fault(fault, Some(&STATEMENT)).in_variant(Variant::Format(format)))
    })
}

/// Whether a site's check has the case without `--all`. These few catch a comparison that is skipped when
/// its member is missing, and a parser whose error is a 500.
pub fn is_telling(case: &Case) -> bool {
    let damage = case.lie.as_ref().and_then(Fault::damage);
    let is_telling = |it: Damage| match it.verb {
        Verb::Drop => it.message() == "clientData",
        Verb::Cut(_) => ["clientData", "attestationObject"].contains(&it.path),
        _ => false,
    };
    damage.is_some_and(is_telling) && case.right.is_some()
}

/// What to do to one member.
pub(super) fn damages(path: &str, value: &Tree) -> Vec<String> {
    // A command or a driver may parse the response on its way, so it must stay JSON without repeats.
    let is_parsed_on_the_way = path.starts_with("credential");
    let is_message = !path.contains('.');
    let has_content = match value {
        Tree::Text(text) => !text.is_empty(),
        Tree::Bytes(bytes) => !bytes.is_empty(),
        Tree::Array(items) => !items.is_empty(),
        Tree::Map(members) => !members.is_empty(),
        _ => false,
    };
    let mut damages = vec![format!("retype:{path}")];
    if is_message && is_parsed_on_the_way {
        return damages;
    }
    if !is_message {
        damages.push(format!("drop:{path}"));
    }
    if !is_message && !is_parsed_on_the_way {
        damages.push(format!("repeat:{path}"));
    }
    if has_content {
        damages.push(format!("empty:{path}"));
    }
    if is_message || has_content && (value.is_bytes() || path == "clientData.challenge") {
        // Four characters of base64 are whole bytes, which no decoder drops.
        damages.extend([format!("cut:{path}"), format!("grow:{path}=4")]);
    }
    if value.is_bytes() && is_parsed_on_the_way {
        damages.push(format!("set:{path}={NOT_BASE64}"));
    }
    if let Some(format) = value.as_text().filter(|_| path == FORMAT) {
        damages.push(format!("set:{path}={}", format.to_uppercase()));
    }
    damages
}

/// What the answer to `fault` means. `None` if it is no damage, or only its author can say.
pub fn trial(fault: &Fault) -> Option<&'static Trial> {
    let Damage { verb, path } = fault.damage().filter(|it| it.message() != "sshSignature")?;
    let needed = needed(path, fault.when());
    Some(match (verb, path) {
        _ if path.starts_with("authData.") => return None,
        (Verb::Set(NOT_BASE64), _) if path.starts_with("credential.") => {
            needed.map_or(&UNNEEDED, |_| &UNREADABLE)
        }
        (Verb::Set(_), FORMAT) => &LENIENT,
        (Verb::Set(_) | Verb::Add(_), _) => return None,
        (Verb::Grow(_), "clientData.challenge") => &CHALLENGE,
        // PyPI's `webauthn` takes this one.
        (Verb::Retype, "clientData.challenge") => &LENIENT,
        // The format `none` has no use for its statement, but then there is nothing to empty.
        (Verb::Empty, "attestationObject.attStmt") => &STATEMENT,
        (Verb::Drop | Verb::Empty | Verb::Cut(_), _) => needed.unwrap_or(&UNNEEDED),
        // A site that takes it may still have done the step.
        (Verb::Retype, _) if needed.is_some_and(|trial| trial.step != Attestation) => &UNREADABLE,
        (Verb::Retype | Verb::Grow(_) | Verb::Repeat, _) => &LENIENT,
    })
}

/// What it means to pass without this member, if WebAuthn needs it (Level 3, sections 7.1, 7.2 and 8).
fn needed(path: &str, when: When) -> Option<&'static Trial> {
    if let Some(member) = path.strip_prefix(STATEMENT_PATH) {
        let is_verified = member == "x5c.0" || VERIFIED.iter().any(|(_, members)| members.contains(&member));
        return is_verified.then_some(&STATEMENT);
    }
    Some(match path {
        "clientData.type" => &TYPE,
        "clientData.challenge" => &CHALLENGE,
        "clientData.origin" => &ORIGIN,
        "credential.response.signature" => &SIGNATURE,
        "coseKey.alg" => &ALGORITHM,
        FORMAT => &STATEMENT,
        "credential.response.authenticatorData" if when == When::Login => &UNREADABLE,
        "credential.response"
        | "credential.response.clientDataJSON"
        | "credential.response.attestationObject"
        | "attestationObject.authData" => &UNREADABLE,
        whole_message if !whole_message.contains('.') => &UNREADABLE,
        _ => return None,
    })
}
