//! The key's faults that matter to passkey servers: in authenticator data, and at registration.

use super::{Value, clients, number};
use crate::fault::AuthDataLie::*;
use crate::fault::CredentialDataLie::*;
use crate::fault::Effect::{AuthData, CredentialData, NewKey};
use crate::fault::Premise::{
    AlsoUnoffered, BackupEligible, DeviceBound, Es256, NewAccount, Offered, RpIdHasParent, Unoffered,
};
use crate::fault::Step::*;
use crate::fault::When::{self, Both, Login, Registration};
use crate::fault::{AlgorithmLie, Effect, FaultKind, NewKeyLie, Trial};
use crate::flags;

const LENGTH: Value = Value { placeholder: "N", range: "N from 16 to 2048" };
const ALGORITHM: Value = Value {
    placeholder: "ALG",
    range: "es256, es384, es512, ed25519, rs1, rs256, rs384, rs512, ps256, ps384 or ps512",
};
const UNKNOWN: Value = Value { placeholder: "unknown", range: "no other value" };
const RELATIVE: Value = Value { placeholder: "NAME", range: "parent, subdomain or appid" };

const SYNCED: &str = "create:synced";
const LEFT_OUT: &str = "The client may pick an algorithm that the site has left out.";
const BE_CHANGES: &str = "Backup eligibility should never change, but real providers do change it.";

const fn with_algorithm(name: &'static str) -> Trial {
    let harm = "The options offer this algorithm, and a user whose key takes it is locked out.";
    Trial::accept(Lasting, harm).with(name).for_passkeys(Registration).given(&[NewAccount, Offered])
}

const fn unoffered(name: &'static str) -> Trial {
    Trial::refuse(Algorithm, LEFT_OUT)
        .with(name)
        .for_passkeys(Registration)
        .given(&[AlsoUnoffered])
        .same_flaw_as(&["create:alg-not-offered"])
}

const fn for_rp_id(relative: &'static str, when: When) -> Trial {
    let harm = "A key that belongs to a neighbouring domain passes for one of this site's.";
    let trial = Trial::refuse(RelyingParty, harm).with(relative).for_passkeys(when);
    match when {
        Login => trial.same_flaw_as(&["wrong-rp"]).resting_on(Signature),
        _ => trial.same_flaw_as(&["create:wrong-rp"]),
    }
}

const fn lasting(harm: &'static str) -> Trial {
    Trial::accept(Lasting, harm).for_passkeys(Registration).given(&[NewAccount])
}

const fn new_key(name: &'static str, description: &'static str, effect: Effect) -> FaultKind {
    FaultKind::bare(name, description, effect).at(Registration)
}

pub(super) const ROWS: &[FaultKind] = &[
    FaultKind::valued(
        "rp-id",
        "the hash of the RP ID's parent, a subdomain or an AppID",
        RELATIVE,
        None,
        |text| match text {
            "parent" => Some(AuthData(ParentRp)),
            "subdomain" => Some(AuthData(SubdomainRp)),
            "appid" => Some(AuthData(AppIdRp)),
            _ => None,
        },
    )
    .at(Both)
    .testing(&[
        for_rp_id("parent", Login).given(&[RpIdHasParent]),
        for_rp_id("parent", Registration).given(&[RpIdHasParent]),
        for_rp_id("subdomain", Login),
        for_rp_id("subdomain", Registration),
        Trial::policy(
            RelyingParty,
            "Only a site with U2F's keys takes an AppID, and only if the client says so.",
        )
        .with("appid")
        .for_passkeys(Login)
        .rare(),
    ]),
    FaultKind::bare(
        "bs-without-be",
        "the flag for backed up, without that for eligible",
        AuthData(BsWithoutBe),
    )
    .at(Both)
    .testing(&[
        Trial::refuse(BackupFlags, "A backup state that cannot exist is believed.").for_passkeys(Both)
    ]),
    FaultKind::bare(
        "be-appears",
        "a key that is not eligible for backup says that it is",
        AuthData(BeAppears),
    )
    .testing(&[Trial::policy(BackupFlags, BE_CHANGES).for_passkeys(Login).given(&[DeviceBound])]),
    FaultKind::bare(
        "be-vanishes",
        "a synced key says that it is not eligible for backup",
        AuthData(BeVanishes),
    )
    .testing(&[Trial::policy(BackupFlags, BE_CHANGES)
        .for_passkeys(Login)
        .given(&[BackupEligible])
        .after(SYNCED)]),
    FaultKind::bare("bs-changes", "a synced key's backup state the other way round", AuthData(BsChanges))
        .testing(&[Trial::accept(Shapes, "A user who turns syncing on or off is locked out.")
            .for_passkeys(Login)
            .given(&[BackupEligible])
            .after(SYNCED)]),
    FaultKind::bare("reserved-bits", "the two reserved flags set", AuthData(AddFlags(flags::RESERVED)))
        .at(Both)
        .testing(&[Trial::accept(Shapes, "A key that uses a flag of the future is refused.")
            .for_passkeys(Both)
            .rare()]),
    FaultKind::valued(
        "extension-data",
        "an extension's output that nobody asked for",
        UNKNOWN,
        Some(AuthData(ExtensionData)),
        |text| (text == "unknown").then_some(AuthData(UnknownExtension)),
    )
    .at(Both)
    .testing(&[Trial::accept(Shapes, "Browsers add extensions unasked, so their users are refused.")
        .for_passkeys(Both)])
    .testing_clients(clients::EXTENSION_DATA),
    FaultKind::bare("ed-without-data", "the extension flag, and no extensions", AuthData(EdWithoutData))
        .at(Both)
        .testing(&[Trial::refuse(WellFormed, "Authenticator data that ends too soon is taken for whole.")
            .for_passkeys(Both)])
        .testing_clients(clients::MALFORMED_AUTH_DATA),
    FaultKind::bare(
        "trailing-bytes",
        "bytes after the end of the authenticator data",
        AuthData(TrailingBytes),
    )
    .at(Both)
    .testing(&[Trial::refuse(WellFormed, "Authenticator data is not read to its end.").for_passkeys(Both)])
    .testing_clients(clients::MALFORMED_AUTH_DATA),
    FaultKind::bare(
        "at-in-login",
        "a login with a registration's credential data",
        AuthData(CredentialInLogin),
    )
    .testing(&[Trial::policy(WellFormed, "No key may send it (WebAuthn 6.1), but no step looks for it.")
        .for_passkeys(Login)
        .rare()])
    .testing_clients(clients::AT_IN_LOGIN),
    FaultKind::bare("no-at", "credential data without its flag", AuthData(ClearFlags(flags::AT)))
        .at(Registration)
        .testing(&[Trial::refuse(WellFormed, "A key is stored from data whose flags say that it has none.")
            .for_passkeys(Registration)])
        .testing_clients(clients::NO_AT),
    new_key("synced", "a key that is backed up and has no counter, for life", NewKey(NewKeyLie::Synced))
        .testing(&[lasting("Most passkeys are synced, and their users are locked out.")])
        .testing_clients(clients::SYNCED),
    new_key("no-counter", "a key whose counter is 0, for life", NewKey(NewKeyLie::NoCounter))
        .testing(&[lasting("A key without a counter reports 0 each time, and is locked out.")])
        .testing_clients(clients::NO_COUNTER),
    FaultKind::valued("id-length", "a credential id of N bytes", LENGTH, None, |text| {
        number(text).filter(|len| (16..=2048).contains(len)).map(|len| NewKey(NewKeyLie::IdLength(len)))
    })
    .at(Registration)
    .testing(&[
        lasting("Some passkey providers make ids of 16 bytes, and their users are locked out.").with("16"),
        lasting("Some keys make ids of hundreds of bytes, and 1,023 are allowed: widen the column.")
            .with("1023"),
        Trial::policy(WellFormed, "An id of more than 1,023 bytes should be refused.")
            .with("1024")
            .for_passkeys(Registration),
    ])
    .testing_clients(clients::ID_LENGTH),
    new_key(
        "duplicate-id",
        "a new key under the id of the last honest registration",
        CredentialData(DuplicateId),
    )
    .testing(&[Trial::policy(
        WellFormed,
        "An id that is registered should be refused, or its owner may lose it.",
    )
    .for_passkeys(Registration)
    .following_honest()]),
    new_key(
        "duplicate-key",
        "the key of the last honest registration under a new id",
        NewKey(NewKeyLie::DuplicateKey),
    ),
    FaultKind::valued("alg", "a key of this algorithm, on offer or not", ALGORITHM, None, |text| {
        text.parse().ok().map(|algorithm| Effect::Algorithm(AlgorithmLie::Named(algorithm)))
    })
    .at(Registration)
    .testing(&[
        with_algorithm("es256"),
        with_algorithm("ed25519"),
        with_algorithm("es384"),
        with_algorithm("rs256"),
        with_algorithm("es512").rare(),
        with_algorithm("rs384").rare(),
        with_algorithm("rs512").rare(),
        with_algorithm("ps256").rare(),
        with_algorithm("ps384").rare(),
        with_algorithm("ps512").rare(),
        with_algorithm("rs1").rare(),
        unoffered("ed25519"),
        unoffered("es384"),
        unoffered("rs256"),
        unoffered("es512").rare(),
        unoffered("rs384").rare(),
        unoffered("rs512").rare(),
        unoffered("ps256").rare(),
        unoffered("ps384").rare(),
        unoffered("ps512").rare(),
        unoffered("rs1").rare(),
    ]),
    new_key(
        "alg-not-offered",
        "a key of an algorithm that is not on offer",
        Effect::Algorithm(AlgorithmLie::NotOffered),
    )
    .testing(&[Trial::refuse(Algorithm, LEFT_OUT).for_passkeys(Registration).given(&[Unoffered])]),
    new_key("zero-x", "an ES256 key whose x starts with a zero byte", NewKey(NewKeyLie::ZeroX))
        .testing(&[lasting("One key in 256 has a leading zero, and its user is locked out.")
            .given(&[NewAccount, Es256])
            .common(None)])
        .testing_clients(clients::ZERO_X),
    new_key("off-curve", "an ECDSA public key that is not on its curve", CredentialData(OffCurve))
        .testing(&[Trial::policy(
            WellFormed,
            "No step asks for a valid point, but such a key can never log in.",
        )
        .for_passkeys(Registration)
        .given(&[Es256])])
        .testing_clients(clients::OFF_CURVE),
    new_key("cose-order", "the public key's members in reverse order", CredentialData(CoseOrder))
        .testing(&[Trial::policy(
            WellFormed,
            "A public key whose CBOR is not canonical should be refused (WebAuthn 2.4).",
        )
        .for_passkeys(Registration)
        .rare()])
        .testing_clients(clients::COSE_ORDER),
];
