//! When a fault in the token applies.

use serde::{Deserialize, Serialize};

use super::Fault;

/// A fault in the token, and when it applies.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StoredFault {
    /// The fault.
    pub fault: Fault,
    /// How many more logins pass before it applies.
    #[serde(default)]
    pub after: u32,
    /// How many more logins it then applies to; `None` is all of them.
    pub times: Option<u32>,
}

impl StoredFault {
    /// Lets this many logins pass first.
    #[must_use]
    pub fn after(self, after: u32) -> Self {
        Self { after, ..self }
    }

    /// Ends the fault after this many logins.
    #[must_use]
    pub fn times(self, times: u32) -> Self {
        Self { times: Some(times), ..self }
    }

    /// Whether the next login suffers it.
    pub fn is_active(&self) -> bool {
        self.after == 0 && !self.is_spent()
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.times == Some(0)
    }

    pub(crate) fn count_one(&mut self) {
        match self.after.checked_sub(1) {
            Some(after) => self.after = after,
            None => self.times = self.times.map(|times| times.saturating_sub(1)),
        }
    }
}

/// A fault that applies from now on, until it is cleared.
impl From<Fault> for StoredFault {
    fn from(fault: Fault) -> Self {
        Self { fault, after: 0, times: None }
    }
}
