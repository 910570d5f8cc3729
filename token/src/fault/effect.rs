//! What a fault does.

use std::time::Duration;

use super::ClientLie;
use crate::CoseAlgorithm;
use crate::crypto::RShape;

/// How long a request waits for its touch, unless `touch-manual=TIME` says otherwise.
pub const TOUCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Replay,
    SetFlags(u8),
    ClearFlags(u8),
    AddFlags(u8),
    BsWithoutBe,
    BeAppears,
    BeVanishes,
    BsChanges,
    ExtensionData,
    EdWithoutData,
    TrailingBytes,
    CounterBack(u32),
    CounterExactly(u32),
    R(RShape),
    ShortS,
    HighS,
    LowS,
    BadSignature,
    ZeroSignature,
    WrongRp,
    WrongChallenge,
    WrongKey,
    UvFailed,
    TouchDenied,
    TouchTimeout,
    TouchDelay(Duration),
    TouchManual(Duration),
    Unplugged,
    Error(i32),
    Client(ClientLie),
    NewKey(NewKey),
    Vouching(Vouching),
}

/// What a registration's key is, or is said to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NewKey {
    Synced,
    NoCounter,
    IdLength(usize),
    DuplicateId,
    Algorithm(CoseAlgorithm),
    NotOffered,
    ZeroX,
    OffCurve,
    CoseOrder,
}

/// How a registration is attested.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Vouching {
    None,
    SelfSigned,
    Untrusted,
    Expired,
    Forged,
    UnknownFormat,
    NoneWithStatement,
}

impl Effect {
    pub fn is_touch(self) -> bool {
        matches!(self, Self::TouchDenied | Self::TouchTimeout | Self::TouchDelay(_) | Self::TouchManual(_))
    }

    pub fn is_shape(self) -> bool {
        matches!(self, Self::R(_) | Self::ShortS | Self::HighS | Self::LowS)
    }

    pub fn is_client(self) -> bool {
        matches!(self, Self::Client(_))
    }

    /// Whether the request is sure to fail before it signs.
    pub fn stops(self) -> bool {
        match self {
            Self::TouchDelay(delay) => delay > TOUCH_TIMEOUT,
            _ => matches!(self, Self::Unplugged | Self::Error(_) | Self::TouchDenied | Self::TouchTimeout),
        }
    }

    /// Whether no request can show both effects, given that their faults differ.
    pub fn contradicts(self, other: Self) -> bool {
        use self::NewKey::{Algorithm, DuplicateId, IdLength, NotOffered};
        use Effect::*;
        match (self, other) {
            (Client(one), Client(other)) => one.contradicts(other),
            (ZeroSignature, shape) | (shape, ZeroSignature) => shape.is_shape(),
            _ => matches!(
                (self, other),
                (SetFlags(_), SetFlags(_))
                    | (CounterBack(_) | CounterExactly(_), CounterBack(_) | CounterExactly(_))
                    | (R(RShape::High), R(_))
                    | (R(_), R(RShape::High))
                    | (HighS, LowS | ShortS)
                    | (LowS | ShortS, HighS)
                    | (TouchDenied | TouchTimeout, TouchDenied | TouchTimeout)
                    | (TouchDelay(_), TouchDelay(_))
                    | (TouchManual(_), TouchManual(_))
                    | (Error(_), Error(_))
                    | (
                        BsWithoutBe | BeAppears | BeVanishes | BsChanges,
                        BsWithoutBe | BeAppears | BeVanishes | BsChanges
                    )
                    | (EdWithoutData, ExtensionData | TrailingBytes)
                    | (ExtensionData | TrailingBytes, EdWithoutData)
                    | (NewKey(IdLength(_) | DuplicateId), NewKey(IdLength(_) | DuplicateId))
                    | (NewKey(Algorithm(_) | NotOffered), NewKey(Algorithm(_) | NotOffered))
                    | (Vouching(_), Vouching(_))
            ),
        }
    }
}
