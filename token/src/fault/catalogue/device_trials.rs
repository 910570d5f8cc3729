//! What the device's faults show about a client.

use crate::fault::ClientTrial;
use crate::fault::Conduct::{self, Broken, Legal, Refusing, Shipped, Silent};

const INIT: &[&str] = &["init"];
const INFO: &[&str] = &["getInfo"];
const MAKE: &[&str] = &["makeCredential"];
const GET: &[&str] = &["getAssertion"];
const PROBE: &[&str] = &["probe"];
const ASSERTIONS: &[&str] = &["getAssertion", "probe"];
const TOKEN: &[&str] = &["getPinToken"];
const SITES: &[&str] = &["enumerateRPs"];
const U2F: &[&str] = &["u2fRegister", "u2fAuthenticate"];
const CEREMONIES: &[&str] = &["makeCredential", "getAssertion"];
const LISTS: &[&str] = &["makeCredential", "getAssertion", "probe"];
/// The commands whose replies take at least two packets.
const LONG: &[&str] = &["getInfo", "makeCredential", "getAssertion", "u2fRegister"];
/// Those whose second packet is never the last.
const LONGER: &[&str] = &["makeCredential", "getAssertion", "u2fRegister"];
/// Those that a client comes for.
const GOALS: &[&str] =
    &["makeCredential", "getAssertion", "u2fRegister", "u2fAuthenticate", "enumerateCredentials"];
/// The CTAP2 commands that have data in their replies.
const CTAP2: &[&str] = &[
    "getInfo",
    "makeCredential",
    "getAssertion",
    "probe",
    "getNextAssertion",
    "getPinRetries",
    "getUvRetries",
    "getKeyAgreement",
    "getPinToken",
    "getCredsMetadata",
    "enumerateRPs",
    "enumerateNextRP",
    "enumerateCredentials",
    "enumerateNextCredential",
    "largeBlobs",
];

const fn trial(
    conduct: Conduct,
    commands: &'static [&'static str],
    value: &'static str,
    why: &'static str,
) -> ClientTrial {
    ClientTrial::new(conduct, "ctap2", why).at(commands).with(value)
}

const EACH: &str = ClientTrial::EACH;

pub(super) const STATUS: &[ClientTrial] = &[
    trial(Refusing, CTAP2, "{operation}:0xf1", "A vendor may have statuses of its own (CTAP 2.1, 8.2)."),
    trial(Refusing, U2F, "{operation}:0x6f42", "The key answers with a status word that U2F does not list."),
    trial(
        Refusing,
        PROBE,
        "probe:0x27",
        "A silent probe fails, which does not mean that no credential is there.",
    ),
    trial(Broken, CTAP2, "{operation}:0", "The key reports success, and sends no data."),
    trial(Broken, U2F, "{operation}:0x9000", "The key reports success, and sends no data."),
    trial(Broken, CTAP2, "{operation}:0:ff", "The key reports success, and sends what is not CBOR.").rare(),
    trial(Broken, CTAP2, "{operation}:0:bb7fffffffffffffff", "The reply claims a map of 2^63 members."),
    trial(Broken, CTAP2, "{operation}:0x7f:a0", "An error comes with data.").rare(),
];

pub(super) const HID_ERROR: &[ClientTrial] = &[
    trial(Refusing, GOALS, "{operation}:0x06", "The key is busy with another program (CTAP 2.1, 11.2.5.1).")
        .once(),
    trial(Refusing, INIT, "init:0x7f", "The key refuses to open a channel (CTAP 2.1, 11.2.9.1.6)."),
];

const NO_REPLY: &str = "The key never answers.";

pub(super) const SILENCE: &[ClientTrial] = &[
    trial(Silent, INFO, EACH, NO_REPLY),
    trial(Silent, INIT, EACH, NO_REPLY).rare(),
    trial(Silent, GOALS, EACH, NO_REPLY).rare(),
];

pub(super) const DELAY: &[ClientTrial] = &[trial(
    Legal,
    &["getInfo", "makeCredential", "getAssertion"],
    "{operation}:150ms",
    "The key is slow, and says so by keepalives (CTAP 2.1, 11.2.9.1.7).",
)
.delaying(150)];

pub(super) const LATE_REPLY: &[ClientTrial] = &[
    trial(Shipped, CEREMONIES, "{operation}:150ms", "The key is slow, and sends no keepalive.").delaying(150),
    trial(Silent, GOALS, EACH, "The key answers only when the client has given up.").once().rare(),
];

pub(super) const STALE_REPLY: &[ClientTrial] = &[
    trial(Legal, INIT, EACH, "A reply to an earlier program, which gave up, is still on its way.").once(),
    trial(Broken, GOALS, EACH, "The key sends its previous reply again, so every later one is off by one.")
        .once(),
];

pub(super) const PULLED_OUT: &[ClientTrial] =
    &[trial(Broken, LONG, EACH, "The key is pulled out in the middle of its reply, and plugged in again.")
        .once()];

pub(super) const UNSORTED_KEYS: &[ClientTrial] = &[trial(
    Shipped,
    CTAP2,
    EACH,
    "Map keys must be sorted (CTAP 2.1, 8), but early keys did not sort them.",
)];

const EVERY_READER: &str =
    "Every reader of a hidraw node gets every reply, and must skip other channels (CTAP 2.1, 11.2.3).";

pub(super) const OTHER_CHANNEL: &[ClientTrial] =
    &[trial(Legal, INIT, EACH, EVERY_READER), trial(Legal, LONG, EACH, EVERY_READER)];

pub(super) const OTHER_INIT: &[ClientTrial] = &[
    trial(
        Legal,
        INIT,
        EACH,
        "Programs share the broadcast channel, and know their replies by the nonce (CTAP 2.1, 11.2.9.1.3).",
    ),
    trial(Legal, INFO, EACH, EVERY_READER),
];

pub(super) const QUIRK: &[ClientTrial] = &[
    trial(Legal, INFO, "unknown-version", "getInfo lists a version from after the client was written."),
    trial(Legal, INFO, "unknown-algorithm", "getInfo lists an algorithm that the client may not know."),
    trial(
        Legal,
        CTAP2,
        "unknown-member",
        "A client must ignore map keys that it does not know (CTAP 2.1, 8).",
    ),
    trial(Legal, LISTS, "unsigned-extensions", "The reply has CTAP 2.2's unsigned extension outputs."),
    trial(
        Legal,
        ASSERTIONS,
        "implied-credential",
        "With an allow list of one, the reply need not name the credential (CTAP 2.0, 5.2).",
    ),
    trial(
        Legal,
        LISTS,
        "list-limits",
        "The key refuses a list that is over the limits in getInfo (CTAP 2.1, 6.4).",
    ),
    trial(
        Legal,
        LISTS,
        "list-of-one",
        "The key takes one credential in a list, and getInfo says so (CTAP 2.1, 6.4).",
    ),
    trial(
        Legal,
        INFO,
        "default-message-size",
        "getInfo has no maxMsgSize, which means 1,024 bytes (CTAP 2.1, 8).",
    ),
    trial(Shipped, SITES, "no-total-rps", "The first reply of a listing leaves out totalRPs."),
    trial(
        Shipped,
        LISTS,
        "always-uv-missing-parameter",
        "Under alwaysUv, an unverified request gets the status 0x14.",
    ),
    trial(
        Shipped,
        ASSERTIONS,
        "first-credential-only",
        "The key looks only at the first credential of an allow list.",
    ),
    trial(
        Shipped,
        PROBE,
        "probe-needs-uv",
        "Under alwaysUv, the key wants verification for a silent probe too.",
    ),
    trial(
        Shipped,
        ASSERTIONS,
        "invalid-credential",
        "An unknown credential gets the status 0x22, with no touch.",
    ),
    trial(Shipped, SITES, "empty-listing", "A listing of no sites succeeds, where most keys answer 0x2e."),
    trial(Shipped, MAKE, "refuses-empty-display-name", "The key refuses an empty display name."),
    trial(Shipped, MAKE, "needs-display-name", "The key refuses a user with no display name."),
    trial(Shipped, ASSERTIONS, "no-user", "With an allow list, the reply leaves out a resident key's user."),
    trial(Shipped, CTAP2, "cut-name", "The key has cut a name in the middle of a UTF-8 character."),
    trial(Shipped, PROBE, "refuses-probes", "The key refuses silent probes."),
    trial(
        Shipped,
        LISTS,
        "refuses-lists",
        "The key refuses a list of more than one, and getInfo does not say so.",
    ),
    trial(Shipped, LISTS, "refuses-extensions", "The key refuses any request with an extension."),
    trial(Shipped, ASSERTIONS, "no-credential", "An assertion never names its credential."),
    trial(Shipped, MAKE, "enterprise-attestation", "The key claims enterprise attestation, unasked."),
    trial(Shipped, MAKE, "other-cred-protect", "The key forces another credProtect level."),
    trial(
        Shipped,
        ASSERTIONS,
        "hides-u2f",
        "Over CTAP2, the key does not know the credentials that it made over U2F.",
    ),
];

const UNKNOWN: &str = "A client must ignore what it does not know in getInfo (CTAP 2.1, 6.4).";
const WRONG_TOKEN: &str = "The PIN token has a wrong length (CTAP 2.1, 6.5.6 and 6.5.7).";
const STRAY_PACKET: &str = "A continuation packet is on a wrong channel.";
const MALFORMED: &str = "The reply is malformed.";

/// Besides these, `check` damages each member of the honest CTAP2 replies.
pub(super) const DAMAGE: &[ClientTrial] = &[
    trial(Legal, INFO, "add:getInfo.options.unknownOption=true", UNKNOWN),
    trial(Legal, INFO, "add:getInfo.extensions.-=unknownExtension", UNKNOWN),
    trial(Legal, INFO, "add:getInfo.transports.-=unknown", UNKNOWN),
    trial(Legal, INFO, "add:getInfo.pinUvAuthProtocols.-=99", UNKNOWN),
    trial(
        Legal,
        MAKE,
        "add:makeCredential.epAtt=false",
        "The key says that its attestation is not an enterprise's.",
    ),
    trial(
        Broken,
        GET,
        "add:getAssertion.numberOfCredentials=4294967295",
        "The key claims four billion credentials.",
    ),
    trial(Broken, SITES, "set:enumerateRPs.totalRPs=4294967295", "The key claims four billion sites."),
    trial(Broken, TOKEN, "grow:getPinToken.pinUvAuthToken=16", WRONG_TOKEN),
    trial(Broken, TOKEN, "grow:getPinToken.pinUvAuthToken=1024", WRONG_TOKEN),
    trial(Broken, MAKE, "grow:makeCredential.authData=5000", "The reply is longer than most buffers."),
    trial(Broken, GET, "grow:getAssertion.signature=5000", "The reply is longer than most buffers."),
    trial(Broken, INIT, "cut:init", MALFORMED),
    trial(Broken, INIT, "grow:init=100", MALFORMED),
    trial(Broken, U2F, "empty:{operation}", MALFORMED),
    trial(Broken, U2F, "cut:{operation}.signature=8", MALFORMED),
    trial(Broken, U2F, "drop:{operation}.signature", MALFORMED),
    trial(Broken, &["u2fRegister"], "set:u2fRegister.keyHandleLength=h'ff'", MALFORMED),
    trial(Broken, &["u2fRegister"], "drop:u2fRegister.certificate", MALFORMED),
    // A client skips that packet, so only a later one can show it the gap.
    trial(Broken, LONGER, "set:packets.{operation}.1.channel=1234567", STRAY_PACKET),
    trial(Silent, INFO, "set:packets.getInfo.1.channel=1234567", STRAY_PACKET).rare(),
    trial(Broken, LONG, "set:packets.{operation}.1.sequence=5", "A continuation packet has a wrong number."),
    trial(
        Broken,
        LONG,
        "set:packets.{operation}.1.sequence=144",
        "A first packet stands in a continuation's place.",
    ),
    trial(Broken, LONG, "repeat:packets.{operation}.1", "A continuation packet comes twice."),
    trial(
        Broken,
        LONG,
        "set:packets.{operation}.0.length=0",
        "The reply's length is 0, and its packets follow.",
    ),
    trial(Silent, LONG, "set:packets.{operation}.0.command=129", "The reply is that of another command.")
        .rare(),
    trial(
        Silent,
        INFO,
        "set:packets.getInfo.0.length=65535",
        "The reply claims more bytes than a message can have.",
    ),
    trial(Silent, INFO, "cut:packets.getInfo", "The reply's last packet never comes."),
    trial(Silent, CEREMONIES, "cut:packets.{operation}", "The reply's last packet never comes.").rare(),
    trial(Silent, INFO, "set:packets.getInfo.0.channel=1234567", "The reply begins on a wrong channel.")
        .rare(),
    trial(
        Broken,
        CEREMONIES,
        "set:keepalive.{operation}.status=7",
        "A keepalive has a status that CTAP does not list.",
    ),
    trial(Broken, CEREMONIES, "set:keepalive.{operation}.length=0", "A keepalive has no status."),
];
