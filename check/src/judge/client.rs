//! The verdict on a case of a client.

use super::{Outcome, Seen, Verdict};
use crate::plan::Answer;

impl Outcome {
    /// The verdict, what became of the client, and why that matters. `None` if it is as for a server.
    pub(super) fn judge_client(&self) -> Option<(Verdict, Option<&'static str>, String)> {
        self.case.client?;
        let (why, is_left_open) = (self.case.harm.clone(), self.expected == Answer::Policy);
        let finding = |mishap| Some((Verdict::Finding, Some(mishap), why.clone()));
        match self.observation.seen {
            Seen::Crashed => finding("crashed the client"),
            Seen::LockedOut => finding("left the client unable to work"),
            Seen::Hung if self.case.may_wait() => {
                Some((Verdict::Policy, Some("kept the client waiting"), why))
            }
            Seen::Hung => finding("hung the client"),
            Seen::Accepted | Seen::Refused if self.is_as_expected() => None,
            Seen::Accepted | Seen::Refused => {
                let verdict = if is_left_open { Verdict::Policy } else { Verdict::Finding };
                let has_failed = self.observation.seen == Seen::Refused;
                let mishap = if has_failed { "made the client fail" } else { "let the client succeed" };
                Some((verdict, Some(mishap), self.harm()))
            }
            Seen::Broke | Seen::Killed | Seen::Missed => None,
        }
    }
}
