//! The faults that any protocol can show, and the lies of the clients for PostgreSQL and SSH.

use std::time::Duration;

use super::{Value, clients, number};
use crate::crypto::RShape;
use crate::fault::AuthDataLie::*;
use crate::fault::Client::{Agent, AgentWebauthn, Fido2Tls, Listing, Sasl, Ssh, Sshsig, Webauthn};
use crate::fault::Effect::{AuthData, Touch};
use crate::fault::Premise::{NewAccount, NoPasskey, OldAccount, OptionalVerification};
use crate::fault::ShapeLie::*;
use crate::fault::Step::*;
use crate::fault::When::{Both, Login, Registration};
use crate::fault::{
    ClientLie, Effect, FaultKind, SignatureLie, StatementLie, Stop, TOUCH_TIMEOUT, TouchFault, Trial,
};
use crate::flags;

const BYTE: Value = Value { placeholder: "0xNN", range: "a byte, 0x00 to 0xff" };
const COUNT: Value = Value { placeholder: "N", range: "N from 0 to 4294967295" };
const TIME: Value = Value { placeholder: "TIME", range: "a unit, such as 500ms or 2s, and at most 1h" };
const CODE: Value = Value {
    placeholder: "N",
    range: "a provider code (negative) or a CTAP status (1 to 255, or 0x01 to 0xff)",
};
const KEY: Value =
    Value { placeholder: "KEY", range: "a key's id, application or user from `sk-soft key list`" };

const NO_TOUCH: &str = "Malware on the user's machine can log in with the key while nobody touches it.";
const OTHER_SITE: &str = "A signature that the key made for another site or application logs in here.";
const CAPTURED: &str = "The signature is not tied to this login, so one that was captured can be reused.";
const REPEATED: &str = "Whoever has seen one login can repeat it.";
const STRANGER: &str = "A key that was never registered can log in.";
const ONLY_PREFERRED: &str = "The options do not require verification, yet a key with no PIN is refused.";
const NO_KEY: &str = "Anyone can log in with no key at all.";

pub(super) const ROWS: &[FaultKind] = &[
    FaultKind::bare("no-up", "the user presence flag cleared", AuthData(ClearFlags(flags::UP)))
        .testing(&[
            Trial::refuse(Presence, NO_TOUCH).ranked(0),
            Trial::refuse(Presence, "A key can be registered while nobody touches it.")
                .for_passkeys(Registration),
        ])
        .at(Both)
        .testing_clients(clients::NO_UP),
    FaultKind::bare("no-uv", "the user verification flag cleared", AuthData(ClearFlags(flags::UV)))
        .testing(&[
            Trial::refuse(Verification, "Whoever finds or steals the key can log in without its PIN.")
                .ranked(1),
            Trial::refuse(Verification, "A key that verifies nobody can be registered.")
                .for_passkeys(Registration),
        ])
        .at(Both),
    FaultKind::valued("flags", "exactly this flags byte", BYTE, None, |text| {
        number(text).map(|flags| AuthData(SetFlags(flags)))
    })
    .testing(&[
        Trial::refuse(Presence, "Verification passes for presence, so malware with the PIN needs no touch.")
            .same_flaw_as(&["no-up"])
            .with("0x04"),
        Trial::refuse(Presence, "Verification passes for presence, so a key is registered with no touch.")
            .same_flaw_as(&["create:no-up"])
            .with("0x44")
            .for_passkeys(Registration),
        Trial::accept(
            Shapes,
            "A user who is verified as well as present is refused: test bits, not the whole byte.",
        )
        .ranked(12)
        .with("0x05"),
        Trial::accept(Shapes, "A key that sets the backup flags is refused: test bits, not the whole byte.")
            .same_flaw_as(&["flags=0x05"])
            .with("0x1d")
            .given(&[NoPasskey]),
        Trial::accept(Shapes, ONLY_PREFERRED).with("0x01").for_passkeys(Login).given(&[OptionalVerification]),
        Trial::accept(Shapes, ONLY_PREFERRED)
            .with("0x41")
            .for_passkeys(Registration)
            .given(&[OptionalVerification]),
    ])
    .at(Both),
    FaultKind::valued(
        "counter-rollback",
        "the counter that a server holds for the key, minus N (default 1, floor 0)",
        COUNT,
        Some(AuthData(CounterBack(1))),
        |text| number(text).map(|steps| AuthData(CounterBack(steps))),
    )
    .testing(&[
        Trial::refuse(
            Counter,
            "A counter that goes back is the mark of a cloned key, and it goes unnoticed.",
        )
        .ranked(7),
        Trial::refuse(
            Counter,
            "The counter jumped ahead and fell back unnoticed: store the one that the key reports.",
        )
        .same_flaw_as(&["counter-rollback"])
        .with("30")
        .given(&[OldAccount]),
    ]),
    FaultKind::bare("counter-stuck", "the key's stored counter again", AuthData(CounterBack(0))).testing(&[
        Trial::refuse(Counter, "A repeated counter is the mark of a cloned key, and it goes unnoticed.")
            .ranked(8),
    ]),
    FaultKind::valued("counter", "exactly this counter; 0 is a key without one", COUNT, None, |text| {
        number(text).map(|counter| AuthData(CounterExactly(counter)))
    })
    .testing(&[
        Trial::refuse(Counter, "A counter of 0 skips the comparison, so a clone need only report 0.")
            .same_flaw_as(&["counter-rollback"])
            .with("0"),
        Trial::accept(Counter, "A key whose counter is past 2^31 is locked out: the counter is unsigned.")
            .with("2147483653")
            .given(&[OldAccount])
            .leaving_mark(),
        Trial::refuse(
            Counter,
            "After a counter past 2^31 a low one gets in, as if the stored one were negative.",
        )
        .same_flaw_as(&["counter-rollback"])
        .following("counter=2147483653")
        .with("1")
        .given(&[OldAccount])
        .leaving_mark(),
        Trial::accept(Lasting, "A key whose counter is past 2^31 is locked out: the counter is unsigned.")
            .with("2147483653")
            .for_passkeys(Registration)
            .given(&[NewAccount])
            .after("counter=2147483654"),
    ])
    .at(Both),
    FaultKind::bare(
        "short-r",
        "a valid ECDSA signature whose r has 31 bytes",
        Effect::shape(R(RShape::Short)),
    )
    .testing(&[Trial::accept(
        Shapes,
        "Hardware gives a short r about 1 time in 256, so real users are refused at random.",
    )
    .ranked(9)])
    .testing_clients(clients::SHAPE),
    FaultKind::bare("short-s", "a valid ECDSA signature whose s has 31 bytes", Effect::shape(ShortS))
        .testing(&[Trial::accept(
            Shapes,
            "Hardware gives a short s about 1 time in 256, so real users are refused at random.",
        )
        .ranked(10)])
        .testing_clients(clients::SHAPE),
    FaultKind::bare(
        "high-s",
        "a valid ECDSA signature with s in the upper half of the order",
        Effect::shape(HighS),
    )
    .testing(&[Trial::accept(
        Shapes,
        "Hardware may give a high s every other time, so real users are refused at random.",
    )
    .ranked(11)])
    .testing_clients(clients::SHAPE),
    FaultKind::bare(
        "low-s",
        "a valid ECDSA signature with s in the lower half of the order",
        Effect::shape(LowS),
    ),
    FaultKind::bare(
        "high-r",
        "a valid ECDSA signature whose r has its top bit set",
        Effect::shape(R(RShape::High)),
    )
    .testing(&[Trial::accept(
        Shapes,
        "Every other r needs a leading zero in DER and SSH, so half of all logins are refused.",
    )
    .common(Some("low-r"))])
    .testing_clients(clients::SHAPE),
    FaultKind::bare(
        "low-r",
        "a valid ECDSA signature whose r has its top bit clear",
        Effect::shape(R(RShape::Low)),
    )
    .testing(&[Trial::accept(
        Shapes,
        "Every other r has no leading zero in DER and SSH, so half of all logins are refused.",
    )
    .common(Some("high-r"))])
    .testing_clients(clients::SHAPE),
    FaultKind::bare(
        "bad-signature",
        "a well-formed signature that does not verify",
        Effect::Signature(SignatureLie::Bad),
    )
    .testing(&[Trial::refuse(
        Signature,
        "The signature is not verified, so anyone who knows the public key can log in.",
    )
    .ranked(2)])
    .testing_clients(clients::INVALID_SIGNATURE),
    FaultKind::bare(
        "zero-signature",
        "a signature whose r and s are 0",
        Effect::Signature(SignatureLie::Zero),
    )
    .testing(&[Trial::refuse(
        Signature,
        "Zeros pass for any key's signature, so anyone who knows the public key can log in.",
    )
    .same_flaw_as(&["bad-signature"])
    .preferring_es256()])
    .testing_clients(clients::INVALID_SIGNATURE),
    // In SSH the client names the application, and a browser drops this lie before the server sees it.
    FaultKind::bare("wrong-rp", "a signature for another application", AuthData(WrongRp))
        .testing(&[
            Trial::refuse(RelyingParty, OTHER_SITE)
                .ranked(3)
                .isolating_for(&[Fido2Tls, Sasl, Listing, Webauthn])
                .resting_on(Signature),
            Trial::refuse(RelyingParty, "A key that was made for another site is registered here.")
                .for_passkeys(Registration),
        ])
        .at(Both)
        .testing_clients(clients::WRONG_RP),
    // Only in SSH is the challenge both new each time and never named by the client.
    FaultKind::bare(
        "wrong-challenge",
        "a signature over other data",
        Effect::Signature(SignatureLie::WrongChallenge),
    )
    .testing(&[Trial::refuse(Challenge, CAPTURED)
        .ranked(4)
        .isolating_for(&[Ssh, Agent])
        .resting_on(Signature)]),
    FaultKind::bare("wrong-key", "a signature by another key", Effect::Signature(SignatureLie::WrongKey))
        .testing(&[Trial::refuse(RegisteredKey, STRANGER)
            .ranked(5)
            .isolating_for(&[])
            .resting_on(Signature)]),
    FaultKind::bare(
        "replay",
        "the key's last honest assertion, whole",
        Effect::Statement(StatementLie::Replay),
    )
    .testing(&[Trial::refuse(Challenge, REPEATED)
        .ranked(6)
        .following_honest()
        .isolating_for(&[])
        .resting_on(Signature)]),
    FaultKind::bare(
        "uv-failed",
        "built-in verification that does not match, and costs a try",
        Effect::UvFailed,
    )
    .at(Both)
    .testing_clients(clients::UV_FAILED),
    FaultKind::bare("touch-denied", "a refused touch", Touch(TouchFault::Denied))
        .at(Both)
        .testing_clients(clients::TOUCH_DENIED),
    FaultKind::bare("touch-timeout", "a time-out of the touch, without the wait", Touch(TouchFault::Timeout))
        .at(Both)
        .testing_clients(clients::TOUCH_TIMEOUT),
    FaultKind::valued("touch-delay", "a touch after this wait", TIME, None, |text| {
        time(text).map(|delay| Touch(TouchFault::Delay(delay)))
    })
    .at(Both)
    .testing_clients(clients::TOUCH_DELAY),
    FaultKind::valued(
        "touch-manual",
        "a wait for `sk-soft touch`, and a time-out after TIME (default 30s)",
        TIME,
        Some(Touch(TouchFault::Manual(TOUCH_TIMEOUT))),
        |text| time(text).map(|limit| Touch(TouchFault::Manual(limit))),
    )
    .at(Both),
    FaultKind::bare("unplugged", "no device", Effect::UNPLUGGED).testing_clients(clients::UNPLUGGED),
    FaultKind::valued(
        "error",
        "this provider code (negative) or CTAP status (positive)",
        CODE,
        None,
        |text| {
            number(text).filter(|&code| code != 0 && code <= 0xff).map(|code| Effect::Stop(Stop::Error(code)))
        },
    )
    .at(Both)
    .testing_clients(clients::ERROR),
    FaultKind::client(
        "other-challenge",
        "a valid assertion for a challenge that it never issued",
        ClientLie::OtherChallenge,
        &[Fido2Tls, Webauthn, Sshsig, AgentWebauthn],
    )
    .at(Both)
    .testing(&[
        Trial::refuse(Challenge, "The client may choose the challenge, so a signature made earlier logs in.")
            .same_flaw_as(&["wrong-challenge"]),
        Trial::refuse(
            Challenge,
            "The client may choose the challenge, so a registration made earlier gets in.",
        )
        .for_passkeys(Registration),
    ]),
    FaultKind::client(
        "reused-challenge",
        "a valid, new assertion for the last honest login's challenge, or registration's",
        ClientLie::ReusedChallenge,
        &[Fido2Tls, Sasl, Webauthn],
    )
    .at(Both)
    .testing(&[
        Trial::refuse(Challenge, "A challenge is good for more than one login.")
            .same_flaw_as(&["wrong-challenge", "replay", "other-challenge"])
            .following_honest()
            .resting_on(Signature),
        Trial::refuse(Challenge, "A challenge is good for more than one registration.")
            .same_flaw_as(&["create:other-challenge"])
            .following_honest()
            .for_passkeys(Registration),
    ]),
    FaultKind::client(
        "replay-login",
        "the last honest login's whole assertion, with its challenge",
        ClientLie::ReplayLogin,
        &[Fido2Tls, Sasl, Webauthn],
    )
    .testing(&[Trial::refuse(Challenge, REPEATED)
        .same_flaw_as(&["wrong-challenge", "replay", "reused-challenge"])
        .following_honest()
        .isolating_for(&[])
        .resting_on(Signature)]),
    FaultKind::client(
        "unregistered-key",
        "a valid assertion by a key that nobody registered",
        ClientLie::UnregisteredKey,
        &[Fido2Tls, Sasl, Ssh, Listing, Webauthn, Sshsig, Agent, AgentWebauthn],
    )
    .testing(&[Trial::refuse(RegisteredKey, STRANGER).same_flaw_as(&["wrong-key"])]),
    FaultKind::client(
        "other-key",
        "a valid assertion by another key of this token",
        ClientLie::OtherKey,
        &[Fido2Tls, Sasl, Ssh, Webauthn, Agent, AgentWebauthn],
    )
    .naming(KEY, |_| true)
    .testing(&[Trial::refuse(Account, "Whoever has one account's key can log in to any other.")
        .same_flaw_as(&["wrong-user-handle"])
        .also_with(&["no-user-handle", "wrong-user-handle"])
        .resting_on(RegisteredKey)]),
    FaultKind::client(
        "other-rp",
        "a valid assertion by the same key, offered as that of another application",
        ClientLie::OtherRp,
        &[Ssh, Agent, AgentWebauthn],
    )
    .testing(&[Trial::refuse(RelyingParty, OTHER_SITE)
        .same_flaw_as(&["wrong-rp"])
        .resting_on(RegisteredKey)]),
    FaultKind::client("no-assertion", "no client certificate", ClientLie::NoAssertion, &[Fido2Tls])
        .testing(&[Trial::refuse(AssertionRequired, NO_KEY)]),
    FaultKind::client(
        "plain-certificate",
        "a self-signed certificate without the extension",
        ClientLie::PlainCertificate,
        &[Fido2Tls],
    )
    .testing(&[Trial::refuse(AssertionRequired, NO_KEY)]),
    FaultKind::client(
        "truncated-assertion",
        "the extension or the SASL response cut short",
        ClientLie::TruncatedAssertion,
        &[Fido2Tls, Sasl],
    )
    .testing(&[Trial::refuse(
        AssertionRequired,
        "An assertion that cannot be read passes, so anyone can log in with no key.",
    )
    .following_honest()
    .resting_on(Signature)]),
];

pub(super) fn time(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok().filter(|&time| time <= Duration::from_secs(3600))
}
