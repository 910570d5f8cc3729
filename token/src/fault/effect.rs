//! What a fault does, by place.
//!
//! A place is one thing that a request builds, and has an enum of the lies that can be told there. The
//! code that builds the thing matches on that enum, so a lie with no arm does not compile. The places of
//! the clients' lies are in [`place`](super::place).

use std::time::Duration;

use super::device::DeviceLie;
use super::place::Place;
use super::provider::ProviderLie;
use super::server::ServerLie;
use super::{ClientLie, Fault};
use crate::CoseAlgorithm;
use crate::attest::Flaw;
use crate::attestation::Attestation;
use crate::crypto::RShape;

/// How long a request waits for its touch, unless `touch-manual=TIME` says otherwise.
pub const TOUCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Stop(Stop),
    UvFailed,
    Touch(TouchFault),
    Statement(StatementLie),
    AuthData(AuthDataLie),
    Signature(SignatureLie),
    Algorithm(AlgorithmLie),
    NewKey(NewKeyLie),
    CredentialData(CredentialDataLie),
    Attestation(AttestationLie),
    /// To a message that the key builds. The fault's value says which, and what is done.
    Damage,
    Client(ClientLie),
    Provider(ProviderLie),
    Device(DeviceLie),
    Server(ServerLie),
}

/// Makes each enum the place of the effect that holds it.
macro_rules! places {
    ($($effect:ident($place:ty)),* $(,)?) => {$(
        impl Place for $place {
            fn of(fault: &Fault) -> Option<Self> {
                if let Effect::$effect(lie) = fault.effect { Some(lie) } else { None }
            }
        }
    )*};
}

places! {
    Stop(Stop),
    Touch(TouchFault),
    Statement(StatementLie),
    AuthData(AuthDataLie),
    Signature(SignatureLie),
    Algorithm(AlgorithmLie),
    NewKey(NewKeyLie),
    CredentialData(CredentialDataLie),
    Attestation(AttestationLie),
    Provider(ProviderLie),
    Server(ServerLie),
}

/// Whether the key takes the request at all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    Unplugged,
    Error(i32),
}

/// The touch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TouchFault {
    Denied,
    Timeout,
    Delay(Duration),
    Manual(Duration),
}

/// All that an assertion signs. The other lies then alter it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum StatementLie {
    Replay,
}

/// The parts of authenticator data that both ceremonies have (WebAuthn Level 3, section 6.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AuthDataLie {
    WrongRp,
    ParentRp,
    SubdomainRp,
    AppIdRp,
    SetFlags(u8),
    ClearFlags(u8),
    AddFlags(u8),
    BsWithoutBe,
    BeAppears,
    BeVanishes,
    BsChanges,
    CounterBack(u32),
    CounterExactly(u32),
    ExtensionData,
    UnknownExtension,
    EdWithoutData,
    TrailingBytes,
    CredentialInLogin,
}

/// An assertion's signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SignatureLie {
    Shape(ShapeLie),
    Bad,
    Zero,
    WrongChallenge,
    WrongKey,
}

/// Which of ECDSA's many valid signatures is given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ShapeLie {
    R(RShape),
    ShortS,
    HighS,
    LowS,
}

/// A new key's algorithm.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AlgorithmLie {
    Named(CoseAlgorithm),
    NotOffered,
}

/// What else a new key is, for life.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NewKeyLie {
    Synced,
    NoCounter,
    IdLength(usize),
    ZeroX,
    DuplicateKey,
}

/// What a registration says of its key: the attested credential data (section 6.5.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CredentialDataLie {
    DuplicateId,
    OffCurve,
    CoseOrder,
}

/// How a registration is attested.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AttestationLie {
    Kind(Attestation),
    Untrusted,
    Expired,
    Forged,
    Flaw(Flaw),
    UnknownFormat,
    NoneWithStatement,
}

impl AttestationLie {
    /// Whether this picks a statement, and `other` is a lie about that.
    fn goes_with(self, other: Self) -> bool {
        let picks = matches!(self, Self::Kind(_) | Self::Untrusted) && self != Self::Kind(Attestation::None);
        picks && !matches!(other, Self::Kind(_) | Self::Untrusted | Self::Expired)
    }
}

impl Effect {
    pub const UNPLUGGED: Self = Self::Stop(Stop::Unplugged);

    pub const fn shape(shape: ShapeLie) -> Self {
        Self::Signature(SignatureLie::Shape(shape))
    }

    pub fn is_touch(self) -> bool {
        matches!(self, Self::Touch(_))
    }

    pub fn is_shape(self) -> bool {
        matches!(self, Self::Signature(SignatureLie::Shape(_)))
    }

    pub fn is_client(self) -> bool {
        matches!(self, Self::Client(_))
    }

    /// Whether it shows in what the request sends back, and not in whether or when it answers.
    pub fn is_lie(self) -> bool {
        match self {
            Self::Provider(lie) => !lie.is_error(),
            _ => !matches!(self, Self::Stop(_) | Self::UvFailed | Self::Touch(_)),
        }
    }

    /// Whether the request is sure to fail before it signs.
    pub fn stops(self) -> bool {
        match self {
            Self::Touch(TouchFault::Delay(delay)) => delay > TOUCH_TIMEOUT,
            _ => matches!(self, Self::Stop(_) | Self::Touch(TouchFault::Denied | TouchFault::Timeout)),
        }
    }

    /// Whether no request can show both effects, given that their faults differ.
    pub fn contradicts(self, other: Self) -> bool {
        self.excludes(other) || other.excludes(self)
    }

    /// [`contradicts`](Self::contradicts), with each pair in one order only.
    fn excludes(self, other: Self) -> bool {
        use AuthDataLie::*;
        use ShapeLie::*;
        use TouchFault::*;
        match (self, other) {
            (Self::Client(one), Self::Client(other)) => one.contradicts(other),
            (Self::Provider(one), Self::Provider(other)) => one.contradicts(other),
            // Only those of one point are drawn together.
            (Self::Server(_), Self::Server(_)) => true,
            (Self::Stop(Stop::Error(_)), Self::Stop(Stop::Error(_))) => true,
            (Self::Touch(one), Self::Touch(other)) => {
                matches!((one, other), (Denied, Timeout) | (Delay(_), Delay(_)) | (Manual(_), Manual(_)))
            }
            (Self::AuthData(one), Self::AuthData(other)) => matches!(
                (one, other),
                (SetFlags(_), SetFlags(_))
                    | (WrongRp | ParentRp | SubdomainRp, ParentRp | SubdomainRp | AppIdRp)
                    | (CounterBack(_) | CounterExactly(_), CounterBack(_) | CounterExactly(_))
                    | (BsWithoutBe | BeAppears | BeVanishes, BeAppears | BeVanishes | BsChanges)
                    | (EdWithoutData, ExtensionData | UnknownExtension | TrailingBytes)
            ),
            (Self::Signature(SignatureLie::Zero), _) => other.is_shape(),
            (Self::Signature(SignatureLie::Shape(one)), Self::Signature(SignatureLie::Shape(other))) => {
                matches!((one, other), (R(RShape::High), R(_)) | (HighS, LowS | ShortS))
            }
            (Self::NewKey(NewKeyLie::DuplicateKey), Self::NewKey(NewKeyLie::ZeroX) | Self::Algorithm(_)) => {
                true
            }
            (Self::NewKey(NewKeyLie::IdLength(_)), _) => matches!(
                other,
                Self::NewKey(NewKeyLie::IdLength(_)) | Self::CredentialData(CredentialDataLie::DuplicateId)
            ),
            (Self::Algorithm(_), Self::Algorithm(_)) => true,
            (Self::Attestation(one), Self::Attestation(other)) => {
                !one.goes_with(other) && !other.goes_with(one)
            }
            _ => false,
        }
    }
}
