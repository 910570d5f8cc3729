//! Draws the faults of one request, by the table in `rules`, and keeps track of which of them fired.

use std::io::Write as _;

use super::rules::{Facts, Probe, Stage};
use super::{Front, Login, Operation};
use crate::damage::Damages;
use crate::fault::Effect;
use crate::fault::place::Place;
use crate::store::{FaultFile, Locked};
use crate::{Error, Fault, Result, StoredFault, Token};

/// The faults of one request.
#[derive(Debug)]
pub(super) struct Claim {
    pub facts: Facts,
    /// The login that the request is a later part of.
    pub joined: Option<Login>,
    pub usual_shape: Option<Fault>,
    /// The RP ID, unless the front has only its hash.
    pub application: Option<String>,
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

/// What a place has done with a lie. One that cannot be told, and must not go unnoticed, is an error.
pub(super) enum Told {
    Yes,
    /// The client gets what the fault promises, but that can fool nobody, for this reason.
    InVain(&'static str),
    /// The request goes on without it, for this reason.
    No(&'static str),
}

impl Claim {
    pub fn new(front: Front, operation: Operation) -> Self {
        Self {
            facts: Facts {
                front,
                operation,
                asks_for_touch: false,
                has_failed_verification: false,
                hop: None,
            },
            joined: None,
            usual_shape: None,
            application: None,
            faults: Vec::new(),
            taken: Vec::new(),
            has_counted: false,
            warnings: String::new(),
        }
    }

    /// Takes the active faults of `stage`, and counts this request against the stored ones.
    /// `folder` is the lock, if the caller holds it.
    pub fn take(&mut self, stage: Stage, token: &Token, folder: Option<&Locked<'_>>) -> Result<()> {
        let (stored, own) = self.candidates(stage, token, folder)?;
        self.facts.hop = token.hop;
        let mut faults = stored.iter().map(|stored| &stored.fault).chain(&own);
        if let Some(fault) = faults.find(|fault| self.facts.cannot_aim(stage, fault)) {
            let why = "this request is not known as a hop of an SSH login; log in through `sk-soft agent`";
            return Err(Error::untold(fault, why));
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
            self.skip(overruled, &format!("the later {fault} overrules it"));
            self.faults.push((fault, Outcome::Pending));
        }
        Ok(())
    }

    /// The stored faults and the others, unless the login has drawn from them already.
    fn candidates(
        &mut self,
        stage: Stage,
        token: &Token,
        folder: Option<&Locked<'_>>,
    ) -> Result<(Vec<StoredFault>, Vec<Fault>)> {
        let of_login = self.joined.as_ref().map(|login| [&login.skipped[..], &login.faults].concat());
        let of_login = of_login.unwrap_or_default();
        if let Some(login) = self.joined.as_ref().filter(|login| login.settles(stage)) {
            self.usual_shape.clone_from(&login.usual_shape);
            return Ok((Vec::new(), of_login));
        }
        let file = FaultFile::read(token.home())?;
        self.usual_shape = file.usual_shape;
        Ok((file.faults, Fault::joined(&token.unstored_faults(folder)?, &of_login)))
    }

    /// Gives the faults that the request suffers at `stage`, and counts it against `stored`.
    fn draw(&self, stage: Stage, stored: &mut Vec<StoredFault>, own: &[Fault]) -> Vec<Fault> {
        let rule = |fault: &Fault| self.facts.rule(stage, fault);
        // The login has counted against those that it brings.
        let is_new = |stored: &StoredFault| {
            !self.joined.as_ref().is_some_and(|login| login.faults.contains(&stored.fault))
        };
        let active = stored.iter().filter(|it| it.is_active() && is_new(it)).map(|stored| &stored.fault);
        let ranked = active.chain(own).filter_map(|fault| Some((rule(fault)?.rank, fault)));
        let lowest = ranked.clone().map(|(rank, _)| rank).min();
        let drawn: Vec<_> =
            ranked.filter(|(rank, _)| Some(*rank) == lowest).map(|(_, fault)| fault.clone()).collect();

        for stored in stored.iter_mut().filter(|stored| is_new(stored) && stored.fault.device_lie().is_none())
        {
            let Some(rule) = rule(&stored.fault) else { continue };
            let counts = if stored.is_active() {
                let goes_on = self.facts.operation == Operation::Probe && rule.probe == Probe::GoesOn;
                drawn.contains(&stored.fault) && !goes_on
            } else {
                self.facts.lets_pass(stage, &stored.fault)
            };
            if counts {
                stored.count_one();
            }
        }
        stored.retain(|stored| !stored.is_spent());
        drawn
    }

    /// Hands each pending lie of the place `P` to `arm`, in order, and notes what became of it.
    pub fn tell<P: Place>(&mut self, mut arm: impl FnMut(P, &Fault) -> Result<Told>) -> Result<()> {
        for fault in Vec::from_iter(self.pending().cloned()) {
            let Some(lie) = P::of(&fault) else { continue };
            match arm(lie, &fault)? {
                Told::Yes => self.settle(&fault, Outcome::Fired),
                Told::InVain(why) => {
                    self.settle(&fault, Outcome::Fired);
                    self.warn(&fault, why);
                }
                Told::No(why) => self.skip(|it| *it == fault, why),
            }
        }
        Ok(())
    }

    /// The pending damage to `message`. It has then fired, and the caller must do it or fail.
    pub fn take_damage(&mut self, message: &str) -> Damages {
        let is_own = |fault: &&Fault| fault.damage().is_some_and(|damage| damage.message() == message);
        let faults = Vec::from_iter(self.pending().filter(is_own).cloned());
        for fault in &faults {
            self.settle(fault, Outcome::Fired);
        }
        Damages(faults)
    }

    /// Whether a fault with just this effect was pending. It has then fired, and the caller must act on it.
    pub fn tell_one(&mut self, effect: Effect) -> bool {
        let Some(fault) = self.pending().find(|fault| fault.effect == effect).cloned() else { return false };
        self.settle(&fault, Outcome::Fired);
        true
    }

    /// Gives up on the pending faults that `pick` chooses, with a warning.
    pub fn skip(&mut self, pick: impl Fn(&Fault) -> bool, why: &str) {
        for fault in Vec::from_iter(self.pending().filter(|fault| pick(fault)).cloned()) {
            self.settle(&fault, Outcome::Skipped);
            self.warn(&fault, &format!("did not fire: {why}"));
        }
    }

    /// Reports the active faults that do not reach a request of this kind. That counts against none.
    pub fn report_spared(&mut self, token: &Token) -> Result<()> {
        let stored = FaultFile::read(token.home())?.faults.into_iter();
        let active: Vec<_> = stored.filter(StoredFault::is_active).map(|stored| stored.fault).collect();
        for fault in Fault::joined(&active, &token.unstored_faults(None)?) {
            if self.facts.is_spared(&fault) {
                self.warn(&fault, "did not fire: it applies only to logins and registrations");
                self.faults.push((fault, Outcome::Skipped));
            }
        }
        Ok(())
    }

    /// The request has failed, so none of its lies went out.
    pub fn take_back_lies(&mut self) {
        for (_, outcome) in self.faults.iter_mut().filter(|(fault, _)| fault.effect.is_lie()) {
            *outcome = Outcome::Skipped;
        }
    }

    /// Gives up on the key's faults that its login has drawn, and that this request has not come to.
    pub fn skip_the_rest(&mut self) {
        let drawn = self.joined.iter().flat_map(|login| &login.faults);
        let missed = drawn.filter(|fault| !fault.effect.is_client() && !self.has_taken(fault));
        for fault in Vec::from_iter(missed.cloned()) {
            self.warn(&fault, "did not fire: the request failed before it");
            self.faults.push((fault, Outcome::Skipped));
        }
    }

    /// Takes over the faults that have acted on `other`, for the journal.
    pub fn adopt(&mut self, other: &mut Self) {
        self.has_counted |= other.has_counted;
        let settled = |outcome| if outcome == Outcome::Pending { Outcome::Skipped } else { outcome };
        self.faults.extend(other.faults.drain(..).map(|(fault, outcome)| (fault, settled(outcome))));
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

    /// The faults that have yet to act. A repeated one comes once, or it might undo itself.
    pub fn pending(&self) -> impl Iterator<Item = &Fault> {
        let last_copies =
            self.faults.iter().enumerate().filter(|(at, it)| !self.faults[at + 1..].contains(it));
        last_copies.filter_map(|(_, (fault, outcome))| (*outcome == Outcome::Pending).then_some(fault))
    }

    /// The faults that have fired, or still may. A request with none is honest.
    pub fn suffered(&self) -> impl Iterator<Item = &Fault> {
        self.faults.iter().filter(|(_, outcome)| *outcome != Outcome::Skipped).map(|(fault, _)| fault)
    }

    pub fn is_honest(&self) -> bool {
        self.suffered().next().is_none()
    }

    /// The faults that fired, or those that did not.
    pub fn names(&self, fired: bool) -> Vec<String> {
        let chosen = self.faults.iter().filter(|(_, outcome)| (*outcome == Outcome::Fired) == fired);
        chosen.map(|(fault, _)| fault.to_string()).collect()
    }

    /// Call this without the lock, since a full pipe on stderr would block its holder.
    pub fn print_warnings(&self) {
        // A closed stderr is no reason to fail the request.
        let _ = std::io::stderr().write_all(self.warnings.as_bytes());
    }

    fn warn(&mut self, fault: &Fault, what: &str) {
        // Clients probe before most signatures, and need not be warned twice.
        if self.facts.operation != Operation::Probe {
            self.warnings += &format!("sk-soft: warning: fault {fault} {what}\n");
        }
    }

    fn has_taken(&self, fault: &Fault) -> bool {
        self.faults.iter().any(|(taken, _)| taken == fault)
    }

    fn settle(&mut self, fault: &Fault, settled: Outcome) {
        for (taken, outcome) in &mut self.faults {
            if *outcome == Outcome::Pending && taken == fault {
                *outcome = settled;
            }
        }
    }
}
