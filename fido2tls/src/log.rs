//! Where an end reports refusals and warnings.

use std::fmt;
use std::sync::Arc;

/// A destination for lines of text.
#[derive(Clone)]
pub struct Log(Arc<dyn Fn(&str) + Send + Sync>);

impl Log {
    /// Sends each line to `write`, without a line end and with control characters escaped.
    pub fn new(write: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self(Arc::new(write))
    }

    pub(crate) fn line(&self, text: fmt::Arguments<'_>) {
        let mut line = String::new();
        for character in text.to_string().chars() {
            if character.is_control() {
                line.extend(character.escape_debug());
            } else {
                line.push(character);
            }
        }
        (self.0)(&line);
    }
}
