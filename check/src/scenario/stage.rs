//! What the scenarios of one check share: the site, its habits, and the accounts made on it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use anyhow::Result;
use sk_soft_sandbox::process::Signals;
use sk_soft_sandbox::scratch::Scratch;
use sk_soft_token::attestation::Attestation;
use sk_soft_token::{CoseAlgorithm, Fault, Profile};

use super::account::Pool;
use super::options::Options;
use super::victim::Victims;
use crate::driver::Site;
use crate::judge::{Flakiness, Observation, Seen};

/// What the command line says of a site's check.
#[derive(Debug, Clone)]
pub struct SiteSettings {
    pub origin: String,
    pub attestation: Option<Attestation>,
    pub profile: Profile,
    /// How long a challenge should last, if the options' timeout does not say.
    pub wait: Option<Duration>,
    /// How many scenarios run at once, if not as many as the site says.
    pub jobs: Option<usize>,
}

pub struct Stage<'a> {
    pub(super) site: &'a dyn Site,
    pub(super) settings: &'a SiteSettings,
    /// How long a site may stay busy.
    pub(super) patience: Duration,
    pub(super) signals: Signals,
    pub(super) scratch: Scratch,
    pub(super) habits: OnceLock<Habits>,
    pub(super) pool: Mutex<Pool>,
    pub(super) victims: Mutex<Victims>,
    /// The shape of every signature, once the site has refused the other.
    pub shape: OnceLock<Fault>,
    honest_runs: Mutex<Flakiness>,
    /// Makes this check's accounts unlike any others.
    prefix: String,
    names: AtomicUsize,
}

/// What the first honest ceremonies have shown.
pub(super) struct Habits {
    pub has_sign_up: bool,
    pub names_user: bool,
    /// Whether the site says who a visitor is.
    pub tells_who: bool,
    pub algorithm: Option<CoseAlgorithm>,
    pub registration: Options,
    pub login: Options,
}

/// Ends a scenario early.
pub(super) enum Stop {
    Seen(Box<Observation>),
    /// The check cannot go on.
    Fatal(anyhow::Error),
}

pub(super) type Staged<T> = Result<T, Stop>;

impl<E: Into<anyhow::Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Fatal(error.into())
    }
}

impl Stop {
    pub fn seen(seen: Seen, fact: impl Into<String>) -> Self {
        Self::Seen(Box::new(Observation::of(seen, fact)))
    }

    pub fn inapplicable(why: impl Into<String>) -> Self {
        Self::Seen(Box::new(Observation::inapplicable(why)))
    }
}

impl<'a> Stage<'a> {
    pub fn new(site: &'a dyn Site, settings: &'a SiteSettings, patience: Duration) -> Result<Self> {
        Ok(Self {
            site,
            settings,
            patience,
            signals: Signals::catch()?,
            scratch: Scratch::new()?,
            habits: OnceLock::new(),
            pool: Mutex::default(),
            victims: Mutex::default(),
            shape: OnceLock::new(),
            honest_runs: Mutex::default(),
            prefix: format!("sk{:08x}n", rand::random::<u32>()),
            names: AtomicUsize::new(0),
        })
    }

    /// No name is part of another.
    pub(super) fn new_name(&self) -> String {
        format!("{}{:05}", self.prefix, self.names.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn habits(&self) -> &Habits {
        self.habits.get().expect("the survey comes before any scenario")
    }

    pub(super) fn has_platform_keys(&self) -> bool {
        self.habits.get().is_some_and(|habits| habits.registration.wants_platform_key())
    }

    pub fn honest_runs(&self) -> MutexGuard<'_, Flakiness> {
        self.honest_runs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does something honest until it succeeds, or has failed too often for chance.
    pub(super) fn honestly<T>(&self, mut act: impl FnMut() -> Staged<T>) -> Staged<T> {
        let mut failures = Vec::new();
        loop {
            let failure = match act() {
                Ok(done) => {
                    self.honest_runs().add(&failures);
                    return Ok(done);
                }
                Err(Stop::Seen(failure)) if !failure.is_final => failure,
                Err(stop) => return Err(stop),
            };
            failures.push(failure.seen);
            // A site that is slow from the start is reported at once.
            let is_slow = failure.seen == Seen::Hung && self.habits.get().is_none();
            if is_slow || failures.len() >= self.honest_runs().tries_for_honest(failure.seen) {
                return Err(Stop::Seen(failure));
            }
        }
    }
}
