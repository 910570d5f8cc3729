//! Turns observations into verdicts. It is pure: it starts no process and reads no file.

mod advice;
mod client;
mod flakiness;
mod observation;
mod outcome;
mod revise;
mod rules;
mod steps;
#[cfg(test)]
mod tests;

pub use flakiness::Flakiness;
pub use observation::{Evidence, Observation, Record, Seen};
pub use outcome::{Outcome, Verdict, outcomes};
pub use revise::revise;
pub use rules::Grade;
pub use steps::{Status, StepReport, steps};
