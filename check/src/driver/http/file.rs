//! A site file, and the presets.

use std::collections::BTreeMap;
use std::io::Read as _;

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::Value;
use ureq::http::HeaderName;

use super::parse;
use super::step::Step;
use super::template::{Expression, Text};

const MOST_BYTES: u64 = 1 << 20;
/// What expressions can read, besides the values that the file keeps.
pub const VARIABLES: [&str; 13] = [
    "action", "user", "response", "id", "passkey", "password", "origin", "random", "cookies", "status",
    "headers", "text", "answer",
];

/// The site files that come with the command: each one's name, and its text.
pub fn presets() -> &'static [(&'static str, &'static str)] {
    &[
        ("fido", include_str!("../../../presets/fido.toml")),
        ("better-auth", include_str!("../../../presets/better-auth.toml")),
        ("allauth", include_str!("../../../presets/allauth.toml")),
        ("django-otp-webauthn", include_str!("../../../presets/django-otp-webauthn.toml")),
        ("flask-security", include_str!("../../../presets/flask-security.toml")),
        ("npgsqlrest", include_str!("../../../presets/npgsqlrest.toml")),
    ]
}

/// A site's actions, as HTTP requests.
pub struct SiteFile {
    /// How many scenarios run at once, unless `--jobs` says.
    pub(super) jobs: usize,
    /// Sent with every request.
    pub(super) headers: Vec<(HeaderName, Text)>,
    /// Taken from any answer that has them.
    pub(super) keep: Vec<(String, Expression)>,
    pub(super) before: Vec<Step>,
    pub(super) actions: BTreeMap<&'static str, Vec<Step>>,
}

impl SiteFile {
    /// Reads the preset of this name, or else the file.
    pub fn load(name: &str) -> Result<Self> {
        if let Some((_, text)) = presets().iter().find(|(preset, _)| *preset == name) {
            return Self::parse(name, text);
        }
        let mut text = String::new();
        let read =
            std::fs::File::open(name).and_then(|file| file.take(MOST_BYTES + 1).read_to_string(&mut text));
        read.with_context(|| {
            let names: Vec<_> = presets().iter().map(|(preset, _)| *preset).collect();
            format!("{name:?} is none of the presets ({}), and cannot be read as a file", names.join(", "))
        })?;
        ensure!(text.len() as u64 <= MOST_BYTES, "{name} is over 1 MiB, which is too long for a site file");
        Self::parse(name, &text)
    }

    /// Errors start with `name` and the line.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let file = parse::site_file(name, text)?;
        file.check_variables()?;
        Ok(file)
    }

    fn steps(&self) -> impl Iterator<Item = &Step> {
        self.before.iter().chain(self.actions.values().flatten())
    }

    fn keeps(&self) -> impl Iterator<Item = &(String, Expression)> {
        self.keep.iter().chain(self.steps().flat_map(|step| &step.keep))
    }

    /// The names of the values that the file keeps.
    pub(super) fn kept(&self) -> impl Iterator<Item = &str> {
        self.keeps().map(|(name, _)| name.as_str())
    }

    /// The members of `answer` that some step would keep. They may be tokens, whichever request brings them.
    pub(super) fn kept_members<'a>(&self, answer: &'a Value) -> impl Iterator<Item = &'a Value> {
        let paths = self.keeps().flat_map(|(_, expression)| &expression.reads);
        paths.filter_map(move |path| path.strip_prefix("answer.")?.split('.').try_fold(answer, Value::get))
    }

    fn check_variables(&self) -> Result<()> {
        let known: Vec<_> = VARIABLES.into_iter().chain(self.kept()).collect();
        let headers = self.headers.iter().flat_map(|(_, text)| text.expressions());
        let keep = self.keep.iter().map(|(_, expression)| expression);
        for expression in headers.chain(keep).chain(self.steps().flat_map(Step::expressions)) {
            if let Some(name) = expression.variables().find(|name| !known.contains(name)) {
                let (place, variables) = (&expression.place, VARIABLES.join(", "));
                bail!("{place}: `{name}` is not kept by any step, and is none of {variables}");
            }
        }
        Ok(())
    }
}
