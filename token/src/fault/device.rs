//! The lies of the USB device, which act on its messages and not on a request to the token. This is
//! internal: only sk-soft's own crates use it.

use std::time::Duration;

use super::{Effect, Fault};

/// The commands that a fault can aim at. A macro, so that a message can list them.
macro_rules! commands {
    () => {
        "init, ping, wink, lock, vendor, u2fRegister, u2fAuthenticate, u2fVersion, getInfo, makeCredential, \
         getAssertion, probe, getNextAssertion, selection, reset, largeBlobs, config, bioEnrollment, clientPin, \
         getPinRetries, getUvRetries, getKeyAgreement, getPinToken, setPin, changePin, credentialManagement, \
         getCredsMetadata, enumerateRPs, enumerateNextRP, enumerateCredentials, enumerateNextCredential, \
         deleteCredential, updateUser"
    };
}
pub(super) use commands;

/// The aim of a fault that is for every command.
pub const ANY: &str = "any";
/// The message that is a reply's HID packets. The command's name comes next in the path.
pub const PACKETS: &str = "packets";
/// The same for a keepalive that goes ahead of them.
pub const KEEPALIVE: &str = "keepalive";

/// The name of each command, as a fault writes it.
pub fn command_names() -> impl Iterator<Item = &'static str> {
    commands!().split(", ")
}

/// What the device does to a command that the fault [aims at](Fault::aim).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DeviceLie {
    /// It answers with this CTAP2 status or U2F status word, and with [`Fault::reply_data`].
    Status(u16),
    /// It answers with this CTAPHID error.
    HidError(u8),
    /// It never answers.
    Silence,
    /// It sends keepalives for this long, and then runs the command.
    Delay(Duration),
    /// It keeps the reply until a client next speaks, or for this long.
    LateReply(Option<Duration>),
    /// It first sends its previous reply again.
    StaleReply,
    /// It is pulled out after half of the reply.
    PulledOut,
    /// The reply's maps are in reverse order.
    UnsortedKeys,
    /// A reply on another program's channel comes first.
    OtherChannel,
    /// The reply to another program's INIT comes first.
    OtherInit,
    /// Every client that has the node open gets the reply.
    SharedNode,
    /// It has this habit.
    Quirk(Quirk),
    /// It does the fault's [damage](Fault::damage).
    Damage,
}

macro_rules! quirks {
    ($first:ident $first_name:literal, $($quirk:ident $name:literal,)*) => {
        /// A habit of real keys. docs/reference/device-faults.md describes each.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[allow(missing_docs)]
        pub enum Quirk { $first, $($quirk),* }

        impl Quirk {
            pub(super) const NAMES: &str = concat!($first_name, $(", ", $name),*);
            const ALL: &[Self] = &[Self::$first, $(Self::$quirk),*];
        }
    };
}

quirks! {
    UnknownVersion "unknown-version",
    UnknownAlgorithm "unknown-algorithm",
    UnknownMember "unknown-member",
    UnsignedExtensions "unsigned-extensions",
    ImpliedCredential "implied-credential",
    ListLimits "list-limits",
    ListOfOne "list-of-one",
    DefaultMessageSize "default-message-size",
    NoTotalRps "no-total-rps",
    AlwaysUvMissingParameter "always-uv-missing-parameter",
    FirstCredentialOnly "first-credential-only",
    ProbeNeedsUv "probe-needs-uv",
    InvalidCredential "invalid-credential",
    EmptyListing "empty-listing",
    RefusesEmptyDisplayName "refuses-empty-display-name",
    NeedsDisplayName "needs-display-name",
    NoUser "no-user",
    CutName "cut-name",
    RefusesProbes "refuses-probes",
    RefusesLists "refuses-lists",
    RefusesExtensions "refuses-extensions",
    NoCredential "no-credential",
    EnterpriseAttestation "enterprise-attestation",
    OtherCredProtect "other-cred-protect",
    HidesU2f "hides-u2f",
}

impl Quirk {
    pub(super) fn named(text: &str) -> Option<Self> {
        Self::NAMES.split(", ").position(|name| name == text).map(|at| Self::ALL[at])
    }
}

#[doc(hidden)]
impl Fault {
    /// The lie, if it is the device's to tell.
    pub fn device_lie(&self) -> Option<DeviceLie> {
        if let Effect::Device(lie) = self.effect { Some(lie) } else { None }
    }

    /// The command that a device's fault is for, in any case of letters, or [`ANY`].
    pub fn aim(&self) -> &str {
        let aim = match (self.device_lie(), self.damage()) {
            (_, Some(damage)) => damage.path.split('.').find(|name| ![PACKETS, KEEPALIVE].contains(name)),
            (Some(DeviceLie::Quirk(_)), _) => None,
            _ => self.value().and_then(|value| value.split(':').next()),
        };
        aim.map_or(ANY, str::trim)
    }

    /// The bytes that go with a [`DeviceLie::Status`].
    pub fn reply_data(&self) -> Vec<u8> {
        let digits = self.value().and_then(|value| value.split(':').nth(2));
        digits.and_then(|digits| hex::decode(digits.trim()).ok()).unwrap_or_default()
    }
}
