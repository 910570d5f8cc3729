//! Runs a command that is itself under test. Each run meets the same key, newly plugged in.

use std::ffi::OsString;
use std::time::{Duration, Instant};

use anyhow::Result;
use sk_soft_sandbox::capture;
use sk_soft_token::{Fault, ReplyWatch, Snapshot, StoredFault};

use super::complaints::Logs;
use super::{Command, Run};
use crate::plan::{Case, Usage};

/// What the command line says of a client.
#[derive(Clone, Copy)]
pub struct ClientSettings<'a> {
    /// Plugs the token in. `None` if a device is running already.
    pub plug_in: Option<&'a dyn Fn() -> Result<Box<dyn Device>>>,
    /// How long a client may wait for a silent key before it is stopped.
    pub wait: Duration,
}

/// A device that is plugged in for one run.
pub trait Device {
    /// What leads a client to it.
    fn variables(&self) -> Vec<(&'static str, OsString)>;
    fn unplug(self: Box<Self>) -> Result<()>;
}

/// What a client's runs share.
pub struct Bench<'a> {
    settings: ClientSettings<'a>,
    logs: Logs,
    /// The key as the first honest run left it.
    snapshot: Option<Snapshot>,
    /// How long the latest honest run took, and how many requests it made at most.
    honest: (Duration, u32),
    watch: Option<ReplyWatch>,
}

impl<'a> Command<'a> {
    /// From now on, the command is the client under test.
    pub fn test_client(&mut self, settings: ClientSettings<'a>) -> Result<()> {
        let logs = Logs::new(self.folder.path().join("logs"))?;
        let honest = (Duration::ZERO, 0);
        self.bench = Some(Bench { settings, logs, snapshot: None, honest, watch: None });
        Ok(())
    }

    pub fn is_client(&self) -> bool {
        self.bench.is_some()
    }

    pub fn has_own_device(&self) -> bool {
        self.bench.as_ref().is_some_and(|bench| bench.settings.plug_in.is_some())
    }

    /// Has every later run start with the key as it is now, and notes the device's replies from here on.
    pub fn fix_key(&mut self) -> Result<()> {
        if let Some(bench) = &mut self.bench {
            bench.snapshot = Some(self.token.snapshot()?);
            bench.watch = Some(self.token.watch_replies()?);
        }
        Ok(())
    }

    /// What the honest `run`, and any before it since [`Self::fix_key`], have used.
    pub fn usage(&mut self, run: &Run) -> Result<Usage> {
        let Some(bench) = &mut self.bench else { return Ok(Usage::default()) };
        let replies = bench.watch.take().map(|watch| watch.replies()).transpose()?.unwrap_or_default();
        bench.honest.1 = u32::try_from(run.journal().len() + replies.len())?;
        Ok(Usage::new(run.journal(), replies))
    }

    /// Runs the client under `case`, or honestly.
    pub fn run_client(&mut self, case: Option<&Case>) -> Result<Run> {
        let mut command = self.command()?;
        let Some(bench) = &mut self.bench else { unreachable!("only a check of a client has its cases") };
        let (token, trial) = (self.token, case.and_then(|case| case.client));
        if let Some(snapshot) = &bench.snapshot {
            token.restore(snapshot)?;
        }
        let (mark, pin) = (token.journal_mark()?, token.pin_state()?);
        let lie = case.and_then(|case| case.lie.as_ref());
        let mut stored = lie.cloned().map(StoredFault::from);
        if trial.is_some_and(|trial| trial.is_once) {
            stored = stored.map(|stored| stored.times(1));
        }
        self.lease.set_stored(Vec::from_iter(stored))?;
        let device = bench.settings.plug_in.map(|plug_in| plug_in()).transpose()?;
        command.envs(bench.logs.variables()).envs(device.iter().flat_map(|device| device.variables()));

        let (honest_time, requests) = bench.honest;
        let delays = trial.map_or(Duration::ZERO, |trial| trial.delay.saturating_mul(requests));
        let limit = self.settings.timeout.saturating_add(delays);
        let silence = lie.filter(|_| case.is_some_and(Case::may_wait)).map(Fault::to_string);
        let mut fired = None;
        let mut has_waited = || {
            let Some(name) = &silence else { return false };
            let has_fired = || token.journal_since(mark).iter().flatten().any(|it| it.faults.contains(name));
            fired = fired.or_else(|| has_fired().then(Instant::now));
            // A missing device has fired before the client has even started.
            let start_up = if lie.is_some_and(Fault::unplugs) { honest_time } else { Duration::ZERO };
            fired.is_some_and(|fired| fired.elapsed() >= bench.settings.wait.saturating_add(start_up))
        };
        let start = Instant::now();
        let captured = capture::run_until(&self.signals, &mut command, limit, &mut has_waited)?;
        if case.is_none() {
            bench.honest.0 = start.elapsed();
        }
        device.map(Device::unplug).transpose()?;

        let missed_pin = token.pin_state()?.map(|pin| pin.retries) < pin.map(|pin| pin.retries);
        let run = Run::new(captured, token.journal_since(mark)?, missed_pin).of_client(bench.logs.take()?);
        self.echo(run.output());
        Ok(run)
    }
}
