//! Decides which faults one request suffers, and keeps track of which of them fired.

use std::io::Write as _;

use super::Operation;
use crate::fault::Effect;
use crate::store::{FaultFile, Locked};
use crate::{Fault, Result, StoredFault, Token};

/// A point in a request at which faults are taken. A fault is counted only at its own stage, so a
/// request that is stopped early spends no lie that it did not tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Before anything else: only `unplugged`.
    Arrival,
    /// The faults that stop or delay a request.
    Admission { touch: bool },
    /// The faults that alter an assertion.
    Signature,
}

/// The faults of one request.
#[derive(Debug)]
pub(crate) struct Claim {
    operation: Operation,
    faults: Vec<(Fault, Outcome)>,
    warnings: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Pending,
    Fired,
    Skipped,
}

impl Claim {
    pub fn new(operation: Operation) -> Self {
        Self { operation, faults: Vec::new(), warnings: String::new() }
    }

    /// Takes the active faults of `stage`, and counts this request against the stored ones.
    /// `folder` is the lock, if the caller holds it.
    pub fn take(&mut self, stage: Stage, token: &Token, folder: Option<&Locked<'_>>) -> Result<()> {
        let stored = FaultFile::read(token.home())?.faults;
        let mut counted = stored.clone();
        let mut drawn = self.draw(stage, &mut counted, &token.own_faults);
        if counted != stored {
            // Others may be counting too, so the draw is made again under the lock.
            let redraw = |file: &mut FaultFile| {
                drawn = self.draw(stage, &mut file.faults, &token.own_faults);
                Ok(())
            };
            match folder {
                Some(folder) => folder.update_faults(redraw)?,
                None => token.lock()?.0.update_faults(redraw)?,
            }
        }
        for fault in drawn {
            self.skip(
                |earlier| earlier.contradicts(fault.effect),
                &format!("the later {fault} overrules it"),
            );
            self.faults.push((fault, Outcome::Pending));
        }
        if stage == (Stage::Admission { touch: false }) {
            self.skip(Effect::is_touch, "the request asks for no touch");
        }
        Ok(())
    }

    fn draw(&self, stage: Stage, stored: &mut Vec<StoredFault>, own: &[Fault]) -> Vec<Fault> {
        let active = stored.iter().filter(|stored| stored.is_active()).map(|stored| &stored.fault);
        let mut drawn: Vec<_> =
            active.chain(own).filter(|fault| self.meets(stage, fault.effect)).cloned().collect();
        let first = drawn.iter().map(|fault| precedence(fault.effect)).min();
        drawn.retain(|fault| Some(precedence(fault.effect)) == first);

        // A request that is no signature counts only against a fault that it suffers. Without that,
        // a fault that stops the client before it signs would never run out.
        let passes = self.operation == Operation::Sign && stage != Stage::Arrival;
        for stored in stored.iter_mut().filter(|_| self.operation != Operation::Probe) {
            let counts = if stored.is_active() {
                drawn.contains(&stored.fault)
            } else {
                passes && self.meets(stage, stored.fault.effect)
            };
            if counts {
                stored.count_one();
            }
        }
        stored.retain(|stored| !stored.is_spent());
        drawn
    }

    fn meets(&self, stage: Stage, effect: Effect) -> bool {
        let asserts = matches!(self.operation, Operation::Sign | Operation::Probe);
        match (stage, effect) {
            (Stage::Arrival | Stage::Admission { .. }, Effect::Unplugged) => true,
            (Stage::Arrival, _) | (Stage::Signature, Effect::Unplugged | Effect::Error(_)) => false,
            (Stage::Admission { .. }, Effect::Error(_)) => asserts || self.operation == Operation::Enroll,
            (Stage::Admission { touch }, _) => effect.is_touch() && (touch || asserts),
            (Stage::Signature, _) => !effect.is_touch(),
        }
    }

    /// Whether a fault with this effect has yet to act.
    pub fn is_pending(&self, effect: Effect) -> bool {
        self.faults.iter().any(|(fault, outcome)| fault.effect == effect && *outcome == Outcome::Pending)
    }

    /// Marks the pending faults that `pick` chooses as fired, and returns them in order.
    pub fn fire(&mut self, pick: impl Fn(Effect) -> bool) -> Vec<Fault> {
        self.settle(pick, Outcome::Fired)
    }

    /// Gives up on the pending faults that `pick` chooses, with a warning.
    pub fn skip(&mut self, pick: impl Fn(Effect) -> bool, why: &str) {
        for fault in self.settle(pick, Outcome::Skipped) {
            self.warn(&fault, &format!("did not fire: {why}"));
        }
    }

    pub fn warn(&mut self, fault: &Fault, what: &str) {
        // Clients probe before most signatures, and need not be warned twice.
        if self.operation != Operation::Probe {
            self.warnings += &format!("sk-soft: warning: fault {fault} {what}\n");
        }
    }

    /// Call this without the lock, since a full pipe on stderr would block its holder.
    pub fn print_warnings(&self) {
        // A closed stderr is no reason to fail the request.
        let _ = std::io::stderr().write_all(self.warnings.as_bytes());
    }

    /// The faults that fired, or those that did not.
    pub fn names(&self, fired: bool) -> Vec<String> {
        let chosen = self.faults.iter().filter(|(_, outcome)| (*outcome == Outcome::Fired) == fired);
        chosen.map(|(fault, _)| fault.to_string()).collect()
    }

    pub fn any_fired(&self) -> bool {
        self.faults.iter().any(|(_, outcome)| *outcome == Outcome::Fired)
    }

    fn settle(&mut self, pick: impl Fn(Effect) -> bool, settled: Outcome) -> Vec<Fault> {
        let pending = self
            .faults
            .iter_mut()
            .filter(|(fault, outcome)| *outcome == Outcome::Pending && pick(fault.effect));
        pending
            .map(|(fault, outcome)| {
                *outcome = settled;
                fault.clone()
            })
            .collect()
    }
}

/// A missing device gives no error, and a failed request asks for no touch.
fn precedence(effect: Effect) -> u8 {
    match effect {
        Effect::Unplugged => 0,
        Effect::Error(_) => 1,
        _ => 2,
    }
}
