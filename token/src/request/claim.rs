//! Decides which faults one request suffers, and keeps track of which of them fired.

use std::io::Write as _;

use serde::{Deserialize, Serialize};

use super::{Login, Operation};
use crate::fault::Effect;
use crate::store::{FaultFile, Locked};
use crate::{ClientLie, Fault, Result, StoredFault, Token, When};

/// A point in a request at which faults are taken. A fault is counted only at its own stage, so a
/// request that is stopped early spends no lie that it did not tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Stage {
    /// Before anything else: only `unplugged`.
    Arrival,
    /// Built-in verification: only `uv-failed`.
    Verification,
    /// The faults that stop or delay a request.
    Admission { touch: bool },
    /// The lies that a client tells.
    Offer,
    /// The faults that alter an assertion or a registration.
    Signature,
}

/// The faults of one request.
#[derive(Debug)]
pub(crate) struct Claim {
    operation: Operation,
    /// The login that the request is a later part of.
    pub joined: Option<Login>,
    pub usual_shape: Option<Fault>,
    faults: Vec<(Fault, Outcome)>,
    taken: Vec<Stage>,
    has_counted: bool,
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
        Self {
            operation,
            joined: None,
            usual_shape: None,
            faults: Vec::new(),
            taken: Vec::new(),
            has_counted: false,
            warnings: String::new(),
        }
    }

    /// Takes the active faults of `stage`, and counts this request against the stored ones.
    /// `folder` is the lock, if the caller holds it.
    pub fn take(&mut self, stage: Stage, token: &Token, folder: Option<&Locked<'_>>) -> Result<()> {
        let (stored, mut own) = match &self.joined {
            Some(login) if login.settles(stage) => {
                self.usual_shape.clone_from(&login.usual_shape);
                (Vec::new(), Vec::new())
            }
            _ => {
                let file = FaultFile::read(token.home())?;
                self.usual_shape = file.usual_shape;
                (file.faults, token.unstored_faults(folder)?)
            }
        };
        if let Some(login) = &self.joined {
            own = Fault::joined(&own, &[&login.skipped[..], &login.faults].concat());
        }
        let mut counted = stored.clone();
        let mut drawn = self.draw(stage, &mut counted, &own);
        if counted != stored {
            self.has_counted = true;
            // Others may be counting too, so the draw is made again under the lock.
            let redraw = |file: &mut FaultFile| {
                drawn = self.draw(stage, &mut file.faults, &own);
                Ok(())
            };
            match folder {
                Some(folder) => folder.update_faults(redraw)?,
                None => token.lock()?.0.update_faults(redraw)?,
            }
        }
        self.taken.push(stage);
        for fault in drawn {
            let overruled = |earlier: &Fault| *earlier != fault && earlier.effect.contradicts(fault.effect);
            for earlier in self.settle(overruled, Outcome::Skipped) {
                self.warn(&earlier, &format!("did not fire: the later {fault} overrules it"));
            }
            self.faults.push((fault, Outcome::Pending));
        }
        if stage == (Stage::Admission { touch: false }) {
            self.skip(Effect::is_touch, "the request asks for no touch");
        }
        Ok(())
    }

    fn draw(&self, stage: Stage, stored: &mut Vec<StoredFault>, own: &[Fault]) -> Vec<Fault> {
        let is_open = |stored: &StoredFault| {
            self.meets(stage, &stored.fault)
                && !self.joined.as_ref().is_some_and(|login| login.faults.contains(&stored.fault))
        };
        let active = stored.iter().filter(|stored| stored.is_active() && is_open(stored));
        let own = own.iter().filter(|fault| self.meets(stage, fault));
        let mut drawn: Vec<_> = active.map(|stored| &stored.fault).chain(own).cloned().collect();
        let first = drawn.iter().map(|fault| precedence(fault.effect)).min();
        drawn.retain(|fault| Some(precedence(fault.effect)) == first);

        // A request that is no login counts only against a fault that stops or delays it. Without
        // that, a fault that stops the client before it signs would never run out.
        let is_early = matches!(stage, Stage::Arrival | Stage::Verification);
        let is_its_ceremony = |fault: &Fault| {
            let own = if fault.when() == When::Login { Operation::Sign } else { Operation::Enroll };
            self.operation == own && !is_early
        };
        for stored in stored.iter_mut().filter(|stored| is_open(stored)) {
            let effect = stored.fault.effect;
            let goes_on =
                self.operation == Operation::Probe && (effect.is_touch() || stage == Stage::Signature);
            let counts = if stored.is_active() {
                drawn.contains(&stored.fault) && !goes_on
            } else {
                is_its_ceremony(&stored.fault)
            };
            if counts {
                stored.count_one();
            }
        }
        stored.retain(|stored| !stored.is_spent());
        drawn
    }

    fn meets(&self, stage: Stage, fault: &Fault) -> bool {
        // Of the faults for logins, only those that stop or delay a request reach a registration.
        let (effect, registers) = (fault.effect, self.operation == Operation::Enroll);
        let is_lie = matches!(stage, Stage::Offer | Stage::Signature);
        let is_elsewhere = if fault.when() == When::Registration { !registers } else { registers && is_lie };
        if is_elsewhere {
            return false;
        }
        let asserts = matches!(self.operation, Operation::Sign | Operation::Probe);
        match (stage, effect) {
            (Stage::Arrival | Stage::Admission { .. }, Effect::Unplugged) => true,
            (Stage::Offer, Effect::Client(lie)) => {
                asserts || registers || self.joined.is_some() || lie == ClientLie::UnregisteredKey
            }
            (Stage::Verification, Effect::UvFailed) => true,
            (Stage::Arrival | Stage::Verification | Stage::Offer, _) => false,
            (Stage::Signature, Effect::Unplugged | Effect::Error(_) | Effect::Client(_)) => false,
            (Stage::Admission { .. }, Effect::Error(_)) => asserts || registers,
            (Stage::Admission { touch }, _) => effect.is_touch() && (touch || asserts),
            (Stage::Signature, Effect::UvFailed) => !self.has_fired(|fired| fired == effect),
            (Stage::Signature, _) => !effect.is_touch(),
        }
    }

    /// The login so far, for its later requests. They draw at the stages that this one has not reached.
    pub fn login(&self) -> Login {
        let mut login = self.joined.clone().unwrap_or_default();
        login.faults.retain(|fault| !self.has_taken(fault));
        login.skipped.retain(|fault| !self.has_taken(fault));
        for (fault, outcome) in &self.faults {
            let list = if *outcome == Outcome::Skipped { &mut login.skipped } else { &mut login.faults };
            list.push(fault.clone());
        }
        login.usual_shape.clone_from(&self.usual_shape);
        login.drawn.extend(&self.taken);
        if login.faults.iter().any(|fault| fault.effect.stops()) {
            // Every later request is stopped too.
            login.drawn.push(Stage::Signature);
        }
        login
    }

    pub fn has_counted(&self) -> bool {
        self.has_counted
    }

    pub fn will_stop(&self) -> bool {
        self.pending().any(|fault| fault.effect.stops())
    }

    /// The faults that have yet to act. A repeated one comes once, or it might undo itself.
    pub fn pending(&self) -> impl Iterator<Item = &Fault> {
        let last_copies =
            self.faults.iter().enumerate().filter(|(at, it)| !self.faults[at + 1..].contains(it));
        last_copies.filter_map(|(_, (fault, outcome))| (*outcome == Outcome::Pending).then_some(fault))
    }

    /// Marks the pending faults that `pick` chooses as fired, and returns them in order.
    pub fn fire(&mut self, pick: impl Fn(Effect) -> bool) -> Vec<Fault> {
        self.settle(|fault| pick(fault.effect), Outcome::Fired)
    }

    /// Gives up on the pending faults that `pick` chooses, with a warning.
    pub fn skip(&mut self, pick: impl Fn(Effect) -> bool, why: &str) {
        for fault in self.settle(|fault| pick(fault.effect), Outcome::Skipped) {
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

    /// Gives up on the key's faults that its login has drawn, and that this request has not come to.
    pub fn skip_the_rest(&mut self) {
        let drawn = self.joined.iter().flat_map(|login| &login.faults);
        for fault in Vec::from_iter(drawn.filter(|it| !it.effect.is_client() && !self.has_taken(it)).cloned())
        {
            self.warn(&fault, "did not fire: the request failed before it");
            self.faults.push((fault, Outcome::Skipped));
        }
    }

    /// The faults that fired, or those that did not.
    pub fn names(&self, fired: bool) -> Vec<String> {
        let chosen = self.faults.iter().filter(|(_, outcome)| (*outcome == Outcome::Fired) == fired);
        chosen.map(|(fault, _)| fault.to_string()).collect()
    }

    /// Takes over the faults that have acted on `other`, for the journal.
    pub fn adopt(&mut self, other: &mut Self) {
        self.has_counted |= other.has_counted;
        let settled = |outcome| if outcome == Outcome::Pending { Outcome::Skipped } else { outcome };
        self.faults.extend(other.faults.drain(..).map(|(fault, outcome)| (fault, settled(outcome))));
    }

    pub fn any_fired(&self) -> bool {
        self.has_fired(|_| true)
    }

    pub fn has_fired(&self, pick: impl Fn(Effect) -> bool) -> bool {
        self.faults.iter().any(|(fault, outcome)| *outcome == Outcome::Fired && pick(fault.effect))
    }

    fn has_taken(&self, fault: &Fault) -> bool {
        self.faults.iter().any(|(taken, _)| taken == fault)
    }

    fn settle(&mut self, pick: impl Fn(&Fault) -> bool, settled: Outcome) -> Vec<Fault> {
        let picked = Vec::from_iter(self.pending().filter(|fault| pick(fault)).cloned());
        for (fault, outcome) in &mut self.faults {
            if *outcome == Outcome::Pending && picked.contains(fault) {
                *outcome = settled;
            }
        }
        picked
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
