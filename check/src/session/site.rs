//! The check of a site. Each scenario has accounts of its own, so several may run at once.

use std::io::Write as _;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;
use std::{iter, thread};

use anyhow::Result;
use indicatif::ProgressBar;
use sk_soft_sandbox::capture::Interrupted;

use super::Settings;
use crate::driver::Site;
use crate::judge::{self, Flakiness, Record, Seen};
use crate::plan;
use crate::report::Report;
use crate::scenario::{LONGEST_DELAY, SiteSettings, Stage};

/// More than one, so that the jobs end at about the same time.
const RUNS_FOR_EACH_JOB: usize = 3;

pub fn check_site(settings: &Settings, site_settings: &SiteSettings, site: &dyn Site) -> Result<Report> {
    let stage = Stage::new(site, site_settings, settings.timeout)?;
    let session = Session { stage, progress: settings.progress(), verbose: settings.verbose };
    let baseline = session.stage.survey()?;
    let mut records: Vec<_> = plan::cases(&settings.wishes, &baseline).into_iter().map(Record::new).collect();
    let trouble = match session.run_cases(&mut records, site_settings.jobs.unwrap_or(site.jobs())) {
        Err(error) if error.is::<Interrupted>() => return Err(error),
        ran => ran.err().map(|error| format!("{error:#}")),
    };
    session.forget_unanswered(&mut records);
    let flakiness = session.flakiness(&records);
    Ok(Report::new(&records, (baseline, flakiness), trouble, (&settings.wishes, &settings.terms)))
}

struct Session<'a> {
    stage: Stage<'a>,
    progress: ProgressBar,
    verbose: bool,
}

impl Session<'_> {
    fn flakiness(&self, records: &[Record]) -> Flakiness {
        self.stage.honest_runs().with(records, false)
    }

    fn run_cases(&self, records: &mut [Record], mut jobs: usize) -> Result<()> {
        self.progress.set_length(0);
        // A site that fails one of these would seem to fail the others by chance.
        self.settle(records, 1, |record| record.case.is_common())?;
        for record in records.iter().filter(|it| it.case.is_common() && it.seen() == Some(Seen::Refused)) {
            match record.case.other_shape() {
                Some(shape) => drop(self.stage.shape.set(shape)),
                None => jobs = 1,
            }
            *self.stage.honest_runs() = Flakiness::default();
        }
        // A format's lies wait until the site has taken the format.
        self.settle(records, jobs, |record| record.case.format_choice().is_none())?;
        self.settle(records, jobs, |_| true)
    }

    /// Tries each record that it `picks` until the judge is sure of it.
    fn settle(&self, records: &mut [Record], jobs: usize, picks: impl Fn(&Record) -> bool) -> Result<()> {
        loop {
            let flakiness = self.flakiness(records);
            judge::revise(records, &flakiness);
            let open = records.iter_mut().filter(|it| picks(it) && it.wants_another_try(&flakiness));
            let (waiting, working): (Vec<_>, Vec<_>) =
                open.partition(|it| it.case.scenario().is_some_and(|it| it.waits()));
            if waiting.is_empty() && working.is_empty() {
                return Ok(());
            }
            // Nor may a flaw of one account pass for a flaw of the site.
            if working.iter().any(|record| !record.tries.is_empty()) {
                self.stage.start_afresh();
                self.stage.ask_after_each();
            }
            self.progress.inc_length((waiting.len() + working.len()) as u64);
            // Those that wait out a timeout do so together.
            self.try_each(usize::MAX, waiting)?;
            self.try_each(jobs, working)?;
            self.stage.ask_victims(Duration::ZERO)?;
            self.forget_unanswered(records);
        }
    }

    fn forget_unanswered(&self, records: &mut [Record]) {
        let unanswered = self.stage.take_unanswered();
        for record in records.iter_mut().filter(|it| unanswered.contains(&it.case.name)) {
            record.tries.clear();
        }
    }

    /// A job takes a run of neighbours, since those need the same kind of account, or all wait for RSA keys.
    fn try_each(&self, jobs: usize, mut records: Vec<&mut Record>) -> Result<()> {
        let jobs = jobs.min(records.len());
        if jobs == 0 {
            return Ok(());
        }
        let run_length = records.len().div_ceil(RUNS_FOR_EACH_JOB * jobs);
        let (runs, has_failed) = (Mutex::new(records.chunks_mut(run_length)), AtomicBool::new(false));
        let next = || runs.lock().unwrap_or_else(PoisonError::into_inner).next();
        let work = || {
            for record in iter::from_fn(next).flatten().take_while(|_| !has_failed.load(Ordering::Relaxed)) {
                self.try_once(record).inspect_err(|_| has_failed.store(true, Ordering::Relaxed))?;
            }
            Ok(())
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            workers.into_iter().try_for_each(|worker| worker.join().expect("a scenario does not panic"))
        })
    }

    fn try_once(&self, record: &mut Record) -> Result<()> {
        self.progress.set_message(record.case.name.to_string());
        let observation = self.stage.observe(&record.case)?;
        if self.verbose {
            let lines = format!("== {}\n{}", record.case.name, observation.evidence.output);
            let _ = std::io::stderr().write_all(lines.as_bytes());
        }
        record.add(observation);
        self.progress.inc(1);
        self.stage.ask_victims(LONGEST_DELAY)
    }
}
