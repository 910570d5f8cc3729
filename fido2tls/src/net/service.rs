//! An end at work: its threads, and the loop that accepts connections.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::gate::Gate;
use super::listener::Listener;
use super::{Address, Limits, Peer, Stream, Ticket};
use crate::{Error, Log};

/// How long open connections get to finish once the end is stopped.
const GRACE: Duration = Duration::from_millis(500);
/// The wait after a failed `accept`, which mostly means that descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Incoming {
    pub client: Stream,
    pub peer: Peer,
    pub ticket: Ticket,
}

/// A running end. Dropping it stops it, within about half a second.
pub struct Service {
    address: Address,
    running: Option<(Runtime, oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Service {
    /// Where it listens, with the real port if 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    pub(crate) fn runtime() -> Result<Runtime, Error> {
        Ok(Builder::new_multi_thread().worker_threads(2).enable_all().build()?)
    }

    /// Listens, and runs `handle` for each connection.
    pub(crate) fn start<F: Future<Output = ()> + Send + 'static>(
        runtime: Runtime,
        address: &Address,
        limits: Limits,
        log: Log,
        handle: impl Fn(Incoming) -> F + Send + 'static,
    ) -> Result<Self, Error> {
        let (listener, address) = runtime
            .block_on(Listener::bind(address))
            .map_err(|cause| Error::Listen { address: address.clone(), cause })?;
        let (stop, stopped) = oneshot::channel();
        let task = runtime.spawn(async move {
            let mut sessions = JoinSet::new();
            tokio::select! {
                _ = stopped => {}
                () = accept_all(listener, Gate::new(limits), log, handle, &mut sessions) => {}
            }
            let _ = timeout(GRACE, async { while sessions.join_next().await.is_some() {} }).await;
        });
        Ok(Self { address, running: Some((runtime, stop, task)) })
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if let Some((runtime, stop, task)) = self.running.take() {
            drop(stop);
            let _ = runtime.block_on(task);
            // A provider may be waiting for a touch that never comes.
            runtime.shutdown_background();
        }
    }
}

async fn accept_all<F: Future<Output = ()> + Send + 'static>(
    listener: Listener,
    mut gate: Gate,
    log: Log,
    handle: impl Fn(Incoming) -> F,
    sessions: &mut JoinSet<()>,
) {
    loop {
        match listener.accept().await {
            Ok((client, peer)) => {
                sessions.spawn(handle(Incoming { client, peer, ticket: gate.admit() }));
            }
            Err(error) => {
                log.line(format_args!("cannot accept a connection: {error}"));
                sleep(ACCEPT_PAUSE).await;
            }
        }
        while sessions.try_join_next().is_some() {}
    }
}
