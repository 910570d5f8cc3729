//! Decides which faults one request suffers, and keeps track of which of them fired.

use std::io::Write as _;

use super::stored::FaultFile;
use super::{Effect, Fault, StoredFault};
use crate::{Operation, Result, Token};

/// The faults of one request.
#[derive(Debug, Default)]
pub(crate) struct Claim {
    faults: Vec<(Fault, Outcome)>,
    /// Clients probe before most signatures, and need not be warned twice.
    quiet: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Pending,
    Fired,
    Skipped,
}

impl Claim {
    /// Takes the active faults that concern this request, and counts it against the stored ones.
    pub fn take(token: &Token, operation: Operation, touch: bool) -> Result<Self> {
        let concerns = |fault: &Fault| match (operation, fault.effect) {
            (Operation::Sign | Operation::Probe, _) => true,
            (_, Effect::Unplugged) | (Operation::Enroll, Effect::Error(_)) => true,
            (_, effect) => touch && effect.is_touch(),
        };
        // A request that is no signature counts only against a fault that it suffers. Otherwise a
        // fault that stops the client before it signs would never run out.
        let counts = |stored: &StoredFault| match operation {
            Operation::Sign => stored.is_counted(),
            Operation::Probe => false,
            _ => stored.is_counted() && stored.is_active() && concerns(&stored.fault),
        };

        let mut stored = FaultFile::read(token.home())?.faults;
        if stored.iter().any(counts) {
            token.update_faults(|file| {
                stored.clone_from(&file.faults);
                file.faults.iter_mut().filter(|stored| counts(stored)).for_each(StoredFault::count_one);
                file.faults.retain(|stored| !stored.is_spent());
                Ok(())
            })?;
        }
        let active = stored.into_iter().filter(StoredFault::is_active).map(|stored| stored.fault);
        let faults = active.chain(token.own_faults.iter().cloned()).filter(concerns);
        let mut claim = Self { faults: Vec::new(), quiet: operation == Operation::Probe };
        for fault in faults {
            claim.skip(
                |earlier| earlier.contradicts(fault.effect),
                &format!("the later {fault} overrules it"),
            );
            claim.faults.push((fault, Outcome::Pending));
        }
        if !touch {
            claim.skip(Effect::is_touch, "the request asks for no touch");
        }
        Ok(claim)
    }

    /// Whether a fault with this effect has yet to act.
    pub fn is_pending(&self, effect: Effect) -> bool {
        self.faults.iter().any(|(fault, outcome)| fault.effect == effect && *outcome == Outcome::Pending)
    }

    /// Marks the pending faults that `pick` chooses as fired, and returns their effects in order.
    pub fn fire(&mut self, pick: impl Fn(Effect) -> bool) -> Vec<Effect> {
        self.settle(pick, Outcome::Fired).map(|fault| fault.effect).collect()
    }

    /// Gives up on the pending faults that `pick` chooses, and says so on stderr.
    pub fn skip(&mut self, pick: impl Fn(Effect) -> bool, why: &str) {
        let quiet = self.quiet;
        for fault in self.settle(pick, Outcome::Skipped).filter(|_| !quiet) {
            let line = format!("sk-soft: warning: fault {fault} did not fire: {why}\n");
            // The journal has it too, so a closed stderr loses nothing.
            let _ = std::io::stderr().write_all(line.as_bytes());
        }
    }

    /// The faults that fired, or those that did not.
    pub fn names(&self, fired: bool) -> Vec<String> {
        let chosen = self.faults.iter().filter(|(_, outcome)| (*outcome == Outcome::Fired) == fired);
        chosen.map(|(fault, _)| fault.to_string()).collect()
    }

    pub fn any_fired(&self) -> bool {
        self.faults.iter().any(|(_, outcome)| *outcome == Outcome::Fired)
    }

    fn settle(&mut self, pick: impl Fn(Effect) -> bool, settled: Outcome) -> impl Iterator<Item = &Fault> {
        self.faults.iter_mut().filter_map(move |(fault, outcome)| {
            (*outcome == Outcome::Pending && pick(fault.effect)).then(|| {
                *outcome = settled;
                &*fault
            })
        })
    }
}
