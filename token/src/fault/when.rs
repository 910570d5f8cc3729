//! The ceremonies at which a fault can act.

use std::fmt;

use serde::Serialize;

/// A ceremony, or both.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum When {
    /// A key is made.
    Registration,
    /// A key signs.
    Login,
    /// Either. A row or a trial may be for both, but a fault is written for one.
    Both,
}

impl When {
    /// Whether this is `ceremony`, or both.
    pub fn covers(self, ceremony: Self) -> bool {
        self == Self::Both || self == ceremony
    }

    /// What stands before the name of a fault for this ceremony.
    pub fn prefix(self) -> &'static str {
        if self == Self::Registration { "create:" } else { "" }
    }
}

impl fmt::Display for When {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Registration => "registration",
            Self::Login => "login",
            Self::Both => "both",
        })
    }
}
