//! What a fault shows about a client. This is internal: only sk-soft's own crates use it.

use std::time::Duration;

use serde::Serialize;

/// How a key, or a server, behaves under a fault. That decides what its client must do.
///
/// Under all of them the client must not crash, and must work again afterwards.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Conduct {
    /// Odd, but within the specification. The client must succeed.
    Legal,
    /// Wrong in a way that real keys are. The client may succeed or fail.
    Shipped,
    /// It refuses, as the specification lets it. The client must end.
    Refusing,
    /// The client must end.
    Broken,
    /// The client cannot tell it from a slow one, and may wait.
    Silent,
    /// It would have the client trust what it must not. The client must fail.
    Deceiving,
}

/// A fault as a test of a client, for `sk-soft check --client`.
#[derive(Debug, Clone, Copy)]
pub struct ClientTrial {
    /// How the key behaves.
    pub conduct: Conduct,
    /// The front that it concerns, as the journal names it.
    pub front: &'static str,
    /// It applies if the honest run has one of these operations on that front. Empty for any.
    pub operations: &'static [&'static str],
    /// What stands before the fault's name, such as `create:`.
    pub prefix: &'static str,
    /// The fault's value, if the trial gives it one.
    pub value: Option<&'static str>,
    /// What the key does and why that is so judged, with the section of the specification.
    pub why: &'static str,
    /// Whether the fault is for one request, and not for all of the run.
    pub is_once: bool,
    /// How long the fault holds up each request.
    pub delay: Duration,
    /// Whether it takes `--all`.
    pub is_rare: bool,
}

impl ClientTrial {
    /// In a prefix or a value, this makes a case for each operation that the trial applies to.
    pub const EACH: &str = "{operation}";

    /// As a front, whichever the client uses.
    pub const ANY: &str = "any";

    /// A trial for any operation on `front`.
    pub const fn new(conduct: Conduct, front: &'static str, why: &'static str) -> Self {
        Self {
            conduct,
            front,
            operations: &[],
            prefix: "",
            value: None,
            why,
            is_once: false,
            delay: Duration::ZERO,
            is_rare: false,
        }
    }

    /// Sets `operations`.
    pub const fn at(self, operations: &'static [&'static str]) -> Self {
        Self { operations, ..self }
    }

    /// Sets `prefix`.
    pub const fn prefixed(self, prefix: &'static str) -> Self {
        Self { prefix, ..self }
    }

    /// Sets `value`.
    pub const fn with(self, value: &'static str) -> Self {
        Self { value: Some(value), ..self }
    }

    /// Sets `is_once`.
    pub const fn once(self) -> Self {
        Self { is_once: true, ..self }
    }

    /// Sets `delay`.
    pub const fn delaying(self, millis: u64) -> Self {
        Self { delay: Duration::from_millis(millis), ..self }
    }

    /// Sets `is_rare`.
    pub const fn rare(self) -> Self {
        Self { is_rare: true, ..self }
    }
}
