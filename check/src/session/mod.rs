//! Runs the cases in an order in which each proves something, and again until the judge is sure.

mod command;
mod site;
mod ssh;

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub use self::command::{check_client, check_command};
pub use self::site::check_site;
use crate::plan::Wishes;
use crate::report::Terms;

/// What the command line says, whatever the driver.
#[derive(Debug, Clone)]
pub struct Settings {
    pub wishes: Wishes,
    pub terms: Terms,
    /// How long one login, or one request, may take.
    pub timeout: Duration,
    /// Whether to copy each try's output to stderr.
    pub verbose: bool,
}

impl Settings {
    /// A bar on stderr, if that is a terminal which nothing else writes to.
    fn progress(&self) -> ProgressBar {
        if self.verbose {
            return ProgressBar::hidden();
        }
        let style =
            ProgressStyle::with_template("{bar:30} {pos}/{len} {wide_msg}").expect("the template is fixed");
        let bar = ProgressBar::new(1).with_style(style).with_finish(ProgressFinish::AndClear);
        bar.set_message("an honest login");
        bar
    }
}
