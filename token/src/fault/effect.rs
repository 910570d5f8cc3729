//! What a fault does.

use std::time::Duration;

/// How long a request waits for its touch, unless `touch-manual=TIME` says otherwise.
pub const TOUCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Replay,
    SetFlags(u8),
    ClearFlags(u8),
    CounterBack(u32),
    CounterExactly(u32),
    ShortR,
    ShortS,
    HighS,
    LowS,
    BadSignature,
    WrongRp,
    WrongChallenge,
    WrongKey,
    TouchDenied,
    TouchTimeout,
    TouchDelay(Duration),
    TouchManual(Duration),
    Unplugged,
    Error(i32),
}

impl Effect {
    pub fn is_touch(self) -> bool {
        matches!(self, Self::TouchDenied | Self::TouchTimeout | Self::TouchDelay(_) | Self::TouchManual(_))
    }

    pub fn is_shape(self) -> bool {
        matches!(self, Self::ShortR | Self::ShortS | Self::HighS | Self::LowS)
    }

    /// Whether no request can show both effects.
    pub fn contradicts(self, other: Self) -> bool {
        use Effect::*;
        self != other
            && matches!(
                (self, other),
                (SetFlags(_), SetFlags(_))
                    | (CounterBack(_) | CounterExactly(_), CounterBack(_) | CounterExactly(_))
                    | (HighS, LowS | ShortS)
                    | (LowS | ShortS, HighS)
                    | (TouchDenied | TouchTimeout, TouchDenied | TouchTimeout)
                    | (TouchDelay(_), TouchDelay(_))
                    | (TouchManual(_), TouchManual(_))
                    | (Error(_), Error(_))
            )
    }
}
