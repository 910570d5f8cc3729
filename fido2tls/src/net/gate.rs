//! Bounds how many strangers are connected, and for how long.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::wire::sqlstate;

/// What an end grants to connections that have not logged in yet.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// The time to authenticate, the wait for a touch included.
    pub auth_timeout: Duration,
    /// How many may be open. One more closes the oldest, so idle ones cannot keep a login out.
    pub max_pending: NonZeroUsize,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Expired {
    #[error("the login timed out after {0:?}")]
    Timeout(Duration),
    #[error("too many connections are unauthenticated (the limit is {0}), and this was the oldest")]
    Crowded(NonZeroUsize),
}

impl Expired {
    pub fn sqlstate(&self) -> &'static str {
        match self {
            Self::Timeout(_) => sqlstate::CONNECTION_FAILURE,
            Self::Crowded(_) => sqlstate::TOO_MANY_CONNECTIONS,
        }
    }
}

/// The pending connections by order of arrival. Dropping a sender evicts its connection.
#[derive(Clone, Default)]
struct Pending(Arc<Mutex<BTreeMap<u64, watch::Sender<()>>>>);

impl Pending {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<u64, watch::Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) struct Gate {
    limits: Limits,
    pending: Pending,
    arrivals: u64,
}

impl Gate {
    pub fn new(limits: Limits) -> Self {
        Self { limits, pending: Pending::default(), arrivals: 0 }
    }

    pub fn admit(&mut self) -> Ticket {
        let (evict, evicted) = watch::channel(());
        self.arrivals += 1;
        let mut pending = self.pending.lock();
        pending.insert(self.arrivals, evict);
        if pending.len() > self.limits.max_pending.get() {
            pending.pop_first();
        }
        let (number, limits) = (self.arrivals, self.limits);
        Ticket { number, limits, issued: Instant::now(), evicted, pending: self.pending.clone() }
    }
}

/// One connection's place among the pending, until dropped.
pub(crate) struct Ticket {
    number: u64,
    limits: Limits,
    issued: Instant,
    evicted: watch::Receiver<()>,
    pending: Pending,
}

impl Ticket {
    /// Runs `work` for as long as the ticket lasts. After that, `work` gets one try without waiting.
    pub async fn bound<T, E: From<Expired>>(
        &mut self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let Limits { auth_timeout, max_pending } = self.limits;
        tokio::select! {
            biased;
            result = work => result,
            _ = self.evicted.changed() => Err(Expired::Crowded(max_pending).into()),
            () = sleep(auth_timeout.saturating_sub(self.issued.elapsed())) => {
                Err(Expired::Timeout(auth_timeout).into())
            }
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.pending.lock().remove(&self.number);
    }
}
