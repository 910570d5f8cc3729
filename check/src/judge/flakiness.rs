//! How often a login fails by chance, and so how often an answer must repeat before it is believed.

use serde::Serialize;

use super::{Record, Seen};

/// The chance that is left of calling a step `ok`, or of reporting a finding, because of lost requests.
const FALSE_OK: f64 = 1e-4;
const FALSE_FINDING: f64 = 1e-6;
const LEAST_TRIES: usize = 4;
const MOST_TRIES: usize = 20;

/// Counts the runs that the server is known to take: honest ones, and cases that got in at some try.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Flakiness {
    pub runs: usize,
    /// Those that failed, though the same run then succeeded.
    pub failures: usize,
    /// Those of the failures that could have passed for a refusal.
    #[serde(skip)]
    refusals: usize,
}

impl Flakiness {
    /// Counts a run that succeeded after these failures.
    pub fn add(&mut self, failures: &[Seen]) {
        self.runs += failures.len() + 1;
        self.failures += failures.len();
        self.refusals += failures.iter().filter(|&&seen| seen == Seen::Refused).count();
    }

    /// Adds what the cases' tries show. A command fails in one way wherever a request is lost, so for one
    /// that `hides_losses`, a miss by chance means that a refusal may be chance too.
    pub fn with<'a>(mut self, records: impl IntoIterator<Item = &'a Record>, hides_losses: bool) -> Self {
        let (mut has_strays, mut has_misses) = (false, false);
        for record in records {
            // Most tries of a race are lost.
            let is_race = record.case.scenario().is_some_and(|scenario| scenario.is_race());
            let Some(decisive) = record.seen().filter(|_| !is_race) else { continue };
            let others = record.tries.len() - record.count(decisive);
            let misses =
                if hides_losses && decisive != Seen::Missed { record.count(Seen::Missed) } else { 0 };
            if decisive <= Seen::Accepted {
                self.runs += record.tries.len();
                self.failures += others;
                self.refusals += record.count(Seen::Refused) + misses;
            } else {
                has_strays |= others > 0;
                has_misses |= misses > 0;
            }
        }
        // A case that never gets in shows that there are chance failures, but not their rate.
        if has_strays && self.failures == 0 {
            self.runs += 1;
            self.failures = 1;
        }
        self.refusals = self.refusals.max(usize::from(has_misses));
        self
    }

    pub fn tries_for_refusal(&self) -> usize {
        self.tries(self.refusals, FALSE_OK)
    }

    /// For an answer that would be a finding, or an honest run that fails.
    pub fn tries_for_surprise(&self) -> usize {
        self.tries(self.failures, FALSE_FINDING).max(LEAST_TRIES)
    }

    /// How often an honest run may fail in this way before that is no chance.
    pub fn tries_for_honest(&self, failure: Seen) -> usize {
        if failure == Seen::Hung { self.tries_for_hang() } else { self.tries_for_surprise() }
    }

    /// The same, where the case before it is then blamed for that.
    pub fn tries_for_blame(&self, failure: Seen) -> usize {
        if failure == Seen::Hung { self.tries_for_hang() } else { MOST_TRIES }
    }

    /// Each of these takes the whole time limit, so a steady server gets only a second.
    pub fn tries_for_hang(&self) -> usize {
        self.tries(self.failures, FALSE_FINDING).max(2)
    }

    /// Whether runs fail so often that one more failure says nothing of what came before it.
    pub fn is_frequent(&self) -> bool {
        self.failures > 1 && 10 * self.failures > self.runs
    }

    /// Whether so many runs fail that no number of tries is enough.
    pub fn is_hopeless(&self) -> bool {
        self.runs >= MOST_TRIES && 2 * self.failures > self.runs
    }

    /// How many failures in a row have no more than the chance `risk`.
    fn tries(&self, failures: usize, risk: f64) -> usize {
        if failures == 0 {
            return 1;
        }
        // Two failures are added, since a few runs may well understate the rate.
        let rate = (failures + 2) as f64 / (self.runs + 3) as f64;
        ((risk.ln() / rate.ln()).ceil() as usize).clamp(2, MOST_TRIES)
    }
}
