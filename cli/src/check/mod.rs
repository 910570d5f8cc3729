//! `check`: runs a login under each fault, and says what its verifier lets through.

mod accounts;
mod cases;
mod junit;
mod login;
mod outcome;
mod report;
mod session;
mod steps;
mod text;
mod usual;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::{Args, ValueEnum};
use sk_soft_token::{Fault, Token, environment};

use self::cases::{Case, Expectation, Wishes};
use self::report::Report;
use crate::capture::Interrupted;
use crate::environment::quoted;
use crate::output;
use crate::process::Exit;

const DEFAULT_TIMEOUT: &str = "30s";

/// Run a login or a passkey's registration under each fault, and say which steps of its verifier hold
#[derive(Args)]
#[command(
    after_help = "Exit status: 0 if all is as expected, 1 for findings, 2 if the login could not be judged.

Examples:
  sk-soft check -- sk-soft ssh -- HOST true
  sk-soft check --expect cross-origin=reject -- ./register-and-log-in.sh
  sk-soft check --expect counter-rollback=accept --expect counter-stuck=accept -- ./login.sh
  sk-soft pg sandbox -- sk-soft check --format junit -- sk-soft pg connect -- psql -c 'select 1'"
)]
pub struct Check {
    /// How to report
    #[arg(long, default_value = "text", ignore_case = true)]
    format: Format,
    /// Expect another verdict for a fault, or add a case for it
    #[arg(long, value_name = "FAULT=accept|reject")]
    expect: Vec<Expectation>,
    /// The verifier should insist on user verification: add the case no-uv
    #[arg(long)]
    require_uv: bool,
    /// This key of the token is registered to another account: add the case other-key=KEY
    #[arg(long, value_name = "KEY", value_parser = |key: &str| format!("other-key={key}").parse::<Fault>())]
    other_key: Vec<Fault>,
    /// Add the cases that leave a mark, such as a counter past 2^31, and those that no real client sends
    #[arg(long)]
    all: bool,
    /// Exit with 2 if a step was not tested
    #[arg(long)]
    strict: bool,
    /// Run only this case
    #[arg(long, value_name = "FAULT")]
    only: Vec<Fault>,
    /// How long one login may take before it counts as a hang
    #[arg(long, value_name = "TIME", default_value = DEFAULT_TIMEOUT, value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Copy each login's output to stderr
    #[arg(long)]
    verbose: bool,
    /// A login or registration that exits 0 when the server takes it. It has no input and no terminal
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
    Junit,
}

impl Check {
    pub fn run(self, token: &Token) -> Result<Exit> {
        // Status 1 is kept for findings, so that no mishap passes for one.
        Ok(self.judge(token).unwrap_or_else(|error| match output::report(&error) {
            Exit::Code(_) => report::UNJUDGED,
            signal => signal,
        }))
    }

    fn judge(&self, token: &Token) -> Result<Exit> {
        let cases = cases::choose(&Wishes {
            expectations: &self.expect,
            only: &self.only,
            other_keys: &self.other_key,
            require_uv: self.require_uv,
            all: self.all,
        })?;
        if !environment::faults()?.is_empty() {
            output::message(format_args!("check runs the login without {}", environment::FAULTS));
        }
        let ran = self.find_other_keys(token).and_then(|()| session::run(self, token, cases));
        let mut report = match ran {
            // A CI job reads the report, so a mishap goes there too.
            Err(error) if self.format != Format::Text && !error.is::<Interrupted>() => {
                Report::of_mishap(format!("{error:#}"))
            }
            ran => ran?,
        };
        if self.strict {
            report.demand_every_step();
        }
        match self.format {
            Format::Text => text::print(&report)?,
            Format::Json => output::json(&report)?,
            Format::Junit => junit::print(&report)?,
        }
        if let Some(trouble) = &report.trouble {
            output::message(trouble);
        }
        Ok(report.exit())
    }

    fn find_other_keys(&self, token: &Token) -> Result<()> {
        self.other_key
            .iter()
            .try_for_each(|fault| token.select_key(fault.value()).map(drop).context("--other-key"))
    }

    /// A command that runs one case again. It stores the fault, so agents and devices see it too.
    fn reproducer(&self, token: &Token, case: &Case) -> Result<String> {
        let mut words: Vec<OsString> = vec!["sk-soft".into(), "check".into()];
        if environment::home().ok().is_none_or(|home| home != token.home()) {
            words.extend(["--home".into(), token.home().into()]);
        }
        words.extend(["--only".into(), case.fault.to_string().into()]);
        if case.is_overruled {
            words.extend(["--expect".into(), format!("{}={}", case.fault, case.expected).into()]);
        }
        let timeout = humantime::format_duration(self.timeout).to_string();
        if timeout != DEFAULT_TIMEOUT {
            words.extend(["--timeout".into(), timeout.into()]);
        }
        words.extend(["--verbose".into(), "--".into()]);
        let words = words.iter().chain(&self.command).map(|word| quoted(word)).collect::<Result<Vec<_>>>()?;
        Ok(String::from_utf8_lossy(&words.join(&b' ')).into_owned())
    }
}
