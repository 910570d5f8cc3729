//! `check` and `preset`: run a login under each lie, and say what the server lets through.

use std::ffi::OsString;
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::builder::PossibleValuesParser;
use clap::{ArgGroup, Args, ValueEnum};
use sk_soft_check::driver::{self, Adapter, ClientSettings, Http, SiteFile};
use sk_soft_check::report::{Known, Report, Skip, Terms, html, junit, text};
use sk_soft_check::{
    Expectation, Grade, Name, Settings, SiteSettings, Wishes, check_client, check_command, check_site,
};
use sk_soft_token::attestation::Attestation;
use sk_soft_token::{Fault, Token, environment};

use crate::capture::Interrupted;
use crate::device::ForCheck;
use crate::output;
use crate::process::{Exit, Signals};

const DEFAULT_TIMEOUT: &str = "30s";
const DEFAULT_WAIT: Duration = Duration::from_secs(1);
const MAX_BASELINE_LEN: usize = 1024 * 1024;
/// Status 1 is kept for findings, so that no mishap passes for one.
const UNJUDGED: Exit = Exit::Code(2);

/// Run a login, or a whole passkey site, under each lie, and say which steps of the server hold
#[derive(Args)]
#[command(
    group = ArgGroup::new("whole").args(["site", "adapter"]),
    group = ArgGroup::new("waits").args(["site", "adapter", "client"]),
    after_help = "Exit status: 0 if all is as expected, 1 for findings, 2 if the login could not be judged.

Examples:
  sk-soft check --site better-auth http://localhost:3000
  sk-soft check --adapter --origin https://example.org -- ./adapter.py
  sk-soft check --client -- ./register-and-sign
  sk-soft check --expect counter-rollback=accept --expect counter-stuck=accept -- sk-soft ssh -- HOST true
  sk-soft pg sandbox -- sk-soft check --format junit -- sk-soft pg connect -- psql -c 'select 1'"
)]
pub struct Check {
    /// How to report
    #[arg(long, default_value = "text", ignore_case = true)]
    format: Format,
    /// Check CMD itself, as the client of a key that answers oddly, late or not at all
    #[arg(long, conflicts_with_all = ["require_uv", "other_key"])]
    client: bool,
    /// Expect another answer for a case, or add a case for a fault
    #[arg(long, value_name = "FAULT=accept|reject")]
    expect: Vec<Expectation>,
    /// The server should insist on user verification: add the case no-uv
    #[arg(long)]
    require_uv: bool,
    /// This key of the token is registered to another account: add the case other-key=KEY
    #[arg(long, value_name = "KEY", value_parser = Name::other_key, conflicts_with = "whole")]
    other_key: Vec<Fault>,
    /// Add the cases that leave a mark, such as a counter past 2^31, and those that no real client sends
    #[arg(long)]
    all: bool,
    /// Exit with 2 if a step was not tested
    #[arg(long)]
    strict: bool,
    /// Waive this step under --strict
    #[arg(long, value_name = "STEP")]
    skip: Vec<Skip>,
    /// Run only this case
    #[arg(long, value_name = "FAULT")]
    only: Vec<Name>,
    /// The least grade of a finding that fails the check: low, medium, high or critical
    #[arg(long, value_name = "GRADE", default_value = "low")]
    fail_on: Grade,
    /// A file of known findings, which do not fail the check
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Write this check's findings to that file
    #[arg(long, requires = "baseline", conflicts_with = "only")]
    write_baseline: bool,
    /// How long one login, or one request, may take before it counts as a hang
    #[arg(long, value_name = "TIME", default_value = DEFAULT_TIMEOUT, value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Copy each login's output to stderr, and list every case
    #[arg(long)]
    verbose: bool,
    #[command(flatten)]
    site: Site,
    /// A login or registration that exits 0 when the server takes it. It has no input and no terminal
    #[arg(
        required_unless_present = "site",
        conflicts_with = "site",
        trailing_var_arg = true,
        value_name = "CMD"
    )]
    command: Vec<OsString>,
}

#[derive(Args)]
#[group(skip)]
#[command(next_help_heading = "A whole passkey site")]
struct Site {
    /// Check the site at URL, whose requests a preset or a site file describes; see `sk-soft preset`
    #[arg(long, num_args = 2, value_names = ["PRESET|FILE", "URL"], action = clap::ArgAction::Set)]
    site: Option<Vec<String>>,
    /// CMD is an adapter, which does a site's actions as lines of JSON ask
    #[arg(long, requires = "origin")]
    adapter: bool,
    /// The origin that the site expects [default: that of URL]
    #[arg(long, value_name = "URL", requires = "whole")]
    origin: Option<String>,
    /// How the honest key attests, if the options ask for attestation
    #[arg(long, value_name = "KIND", requires = "whole", value_parser = crate::profile::attestation_parser())]
    attestation: Option<Attestation>,
    /// A challenge must have expired after this time [default: the options' timeout, if 10s or less].
    /// With --client, how long it may wait for a silent key before it is stopped [default: 1s]
    #[arg(long, value_name = "TIME", requires = "waits", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
    /// How many scenarios to run at once [default: the site file's `jobs`, or 1]
    #[arg(long, value_name = "N", requires = "whole")]
    jobs: Option<NonZeroUsize>,
    /// Allow a host that is not this machine. The check makes accounts there
    #[arg(long, requires = "site")]
    allow_remote: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
    Junit,
    Html,
}

impl Check {
    /// `home` is the value of `--home`, which names `token`.
    pub fn run(self, token: Result<Token>, home: Option<&Path>) -> Result<Exit> {
        Ok(self.judge(token, home).unwrap_or_else(|error| match output::report(&error) {
            Exit::Code(_) => UNJUDGED,
            signal => signal,
        }))
    }

    fn judge(&self, token: Result<Token>, home: Option<&Path>) -> Result<Exit> {
        let report = match self.check(token, home) {
            // A CI job reads the report, so a mishap goes there too.
            Err(error) if !error.is::<Interrupted>() => Report::of_mishap(format!("{error:#}"), self.client),
            report => report?,
        };
        let out = &mut io::stdout().lock();
        match self.format {
            Format::Text => text::write(out, &report, self.verbose || !self.only.is_empty())?,
            Format::Json => output::json(&report)?,
            Format::Junit => junit::write(out, &report)?,
            Format::Html => html::write(out, &report)?,
        }
        if let Some(trouble) = &report.trouble {
            output::message(trouble);
        }
        Ok(Exit::Code(report.status()))
    }

    fn check(&self, token: Result<Token>, home: Option<&Path>) -> Result<Report> {
        let settings = self.settings(home)?;
        settings.wishes.validate()?;
        if !environment::faults()?.is_empty() {
            output::message(format_args!("check runs the login without {}", environment::FAULTS));
        }
        let mut report = if let Some([file, url]) = self.site.site.as_deref() {
            let site =
                self.site.settings(self.site.origin.clone().unwrap_or_else(|| driver::origin_of(url)))?;
            let http =
                Http::new(SiteFile::load(file)?, url, &site.origin, self.timeout, self.site.allow_remote)?;
            check_site(&settings, &site, &http)?
        } else if let Some(origin) = &self.site.origin {
            let adapter = Adapter::new(&Signals::catch()?, &self.command, self.timeout);
            check_site(&settings, &self.site.settings(origin.clone())?, &adapter)?
        } else if self.client {
            self.check_client(&settings, &token?.with_every_algorithm())?
        } else {
            let token = token?.with_every_algorithm();
            check_command(&settings, &token, &self.command, crate::environment::variables(&token)?)?
        };
        if let Some(path) = self.baseline.as_ref().filter(|_| self.write_baseline && report.trouble.is_none())
        {
            std::fs::write(path, report.adopt_findings())
                .with_context(|| format!("cannot write {path:?}"))?;
        }
        for name in settings.terms.known.mended(&report) {
            output::message(format_args!("{name} passes now, so it can leave the baseline file"));
        }
        Ok(report)
    }

    fn check_client(&self, settings: &Settings, token: &Token) -> Result<Report> {
        let device = ForCheck::unless_running(token, &self.command)?;
        let plug_in = device.as_ref().map(|device| || device.plug_in());
        let plug_in = plug_in.as_ref().map(|plug_in| plug_in as &dyn Fn() -> _);
        let client = ClientSettings { plug_in, wait: self.site.wait.unwrap_or(DEFAULT_WAIT) };
        check_client(settings, client, token, &self.command, crate::environment::variables(token)?)
    }

    fn settings(&self, home: Option<&Path>) -> Result<Settings> {
        let known = match self.baseline.as_ref().filter(|_| !self.write_baseline) {
            Some(path) => sk_soft_token::text::read_file(path, MAX_BASELINE_LEN)
                .context("--baseline (which --write-baseline makes)")?
                .parse()
                .with_context(|| format!("cannot read {path:?}"))?,
            None => Known::default(),
        };
        let wishes = Wishes {
            expectations: self.expect.clone(),
            only: self.only.clone(),
            other_keys: self.other_key.clone(),
            require_uv: self.require_uv,
            all: self.all,
            is_for_client: self.client,
        };
        let invocation = self.invocation(home);
        let terms =
            Terms { strict: self.strict, skips: self.skip.clone(), fail_on: self.fail_on, known, invocation };
        Ok(Settings { wishes, terms, timeout: self.timeout, verbose: self.verbose })
    }

    /// The words that a `Reproduce` line has before its case, and after. They name no path of this machine's
    /// that they can do without.
    fn invocation(&self, home: Option<&Path>) -> (Vec<OsString>, Vec<OsString>) {
        let mut before: Vec<OsString> = vec!["sk-soft".into(), "check".into()];
        if let Some(home) = home {
            let here = std::env::current_dir().unwrap_or_default();
            before.extend([
                "--home".into(),
                Path::new(".").join(home.strip_prefix(here).unwrap_or(home)).into(),
            ]);
        }
        before.extend(self.client.then(|| "--client".into()));
        before.extend(self.site.words().into_iter().map(Into::into));
        let timeout = humantime::format_duration(self.timeout).to_string();
        if timeout != DEFAULT_TIMEOUT {
            before.extend(["--timeout".into(), timeout.into()]);
        }
        let dashes = self.command.first().map(|_| OsString::from("--"));
        (before, dashes.into_iter().chain(self.command.iter().cloned()).collect())
    }
}

impl Site {
    fn settings(&self, origin: String) -> Result<SiteSettings> {
        Ok(SiteSettings {
            origin,
            attestation: self.attestation,
            profile: environment::profile()?,
            wait: self.wait,
            jobs: self.jobs.map(NonZeroUsize::get),
        })
    }

    /// The options that say which site is checked, and how.
    fn words(&self) -> Vec<String> {
        let mut words = Vec::new();
        if let Some(site) = &self.site {
            words.push("--site".into());
            words.extend_from_slice(site);
        }
        for (flag, is_set) in [("--adapter", self.adapter), ("--allow-remote", self.allow_remote)] {
            words.extend(is_set.then(|| flag.into()));
        }
        let attestation = self.attestation.map(|kind| kind.name().to_owned());
        let wait = self.wait.map(|wait| humantime::format_duration(wait).to_string());
        for (flag, value) in
            [("--origin", self.origin.clone()), ("--attestation", attestation), ("--wait", wait)]
        {
            words.extend(value.into_iter().flat_map(|value| [flag.into(), value]));
        }
        words
    }
}

/// Print a site file for `check --site`, to copy and edit. With no name, list the presets
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft preset better-auth >site.toml
  sk-soft check --site site.toml http://localhost:3000")]
pub struct Preset {
    /// The preset
    #[arg(value_parser = PossibleValuesParser::new(driver::presets().iter().map(|(name, _)| *name)))]
    name: Option<String>,
}

impl Preset {
    pub fn run(self) -> Result<Exit> {
        for (name, text) in driver::presets() {
            match &self.name {
                None => output::line(name)?,
                Some(wanted) if wanted == name => output::line(text.trim_end())?,
                Some(_) => {}
            }
        }
        Ok(Exit::SUCCESS)
    }
}
