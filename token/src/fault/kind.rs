//! The form of a row in the catalogue.

use super::{Client, ClientLie, ClientTrial, Effect, Trial, When};

/// A row of the catalogue of faults.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct FaultKind {
    /// The name, without a value.
    pub name: &'static str,
    /// What the client gets, or for a client's lie, the server.
    pub effect: &'static str,
    /// The clients that can tell it. Empty if the key tells it, to any client.
    pub told_by: &'static [Client],
    /// What it tests in a verifier. Empty if it tests only clients.
    pub trials: &'static [Trial],
    /// What it tests in a client.
    #[doc(hidden)]
    pub client_trials: &'static [ClientTrial],
    /// The ceremonies for which it can be written.
    pub when: When,
    form: Form,
}

#[derive(Debug, Clone, Copy)]
enum Form {
    Bare(Effect),
    Valued {
        value: Value,
        default: Option<Effect>,
        parse: fn(&str) -> Option<Effect>,
    },
    /// The value names something, so it keeps its case and the fault keeps it.
    Named {
        value: Value,
        effect: Effect,
        takes: fn(&str) -> bool,
    },
    /// The value keeps its case, and decides the effect.
    Verbatim {
        value: Value,
        parse: fn(&str) -> Option<Effect>,
    },
}

/// How a value is shown in a fault's usage, and what it may be.
#[derive(Debug, Clone, Copy)]
pub(super) struct Value {
    pub placeholder: &'static str,
    pub range: &'static str,
}

impl FaultKind {
    pub(super) const fn bare(name: &'static str, description: &'static str, effect: Effect) -> Self {
        Self {
            name,
            effect: description,
            told_by: &[],
            trials: &[],
            client_trials: &[],
            when: When::Login,
            form: Form::Bare(effect),
        }
    }

    pub(super) const fn valued(
        name: &'static str,
        description: &'static str,
        value: Value,
        default: Option<Effect>,
        parse: fn(&str) -> Option<Effect>,
    ) -> Self {
        let form = Form::Valued { value, default, parse };
        Self {
            name,
            effect: description,
            told_by: &[],
            trials: &[],
            client_trials: &[],
            when: When::Login,
            form,
        }
    }

    pub(super) const fn verbatim(
        name: &'static str,
        description: &'static str,
        value: Value,
        parse: fn(&str) -> Option<Effect>,
    ) -> Self {
        Self { form: Form::Verbatim { value, parse }, ..Self::valued(name, description, value, None, parse) }
    }

    pub(super) const fn client(
        name: &'static str,
        description: &'static str,
        lie: ClientLie,
        told_by: &'static [Client],
    ) -> Self {
        Self::bare(name, description, Effect::Client(lie)).told_by(told_by)
    }

    pub(super) const fn told_by(self, told_by: &'static [Client]) -> Self {
        Self { told_by, ..self }
    }

    pub(super) const fn at(self, when: When) -> Self {
        Self { when, ..self }
    }

    /// Makes a bare fault take a name as its value: any that it `takes`.
    pub(super) const fn naming(self, value: Value, takes: fn(&str) -> bool) -> Self {
        let Form::Bare(effect) = self.form else { panic!("the fault has a value already") };
        Self { form: Form::Named { value, effect, takes }, ..self }
    }

    pub(super) const fn testing(self, trials: &'static [Trial]) -> Self {
        Self { trials: if cfg!(feature = "trials") { trials } else { &[] }, ..self }
    }

    pub(super) const fn testing_clients(self, trials: &'static [ClientTrial]) -> Self {
        Self { client_trials: if cfg!(feature = "trials") { trials } else { &[] }, ..self }
    }

    /// How the fault is written, such as `counter-rollback[=N]`.
    pub fn usage(&self) -> String {
        let value = match &self.form {
            Form::Bare(_) => String::new(),
            Form::Valued { value, default: Some(_), .. } => format!("[={}]", value.placeholder),
            Form::Valued { value, .. } | Form::Named { value, .. } | Form::Verbatim { value, .. } => {
                format!("={}", value.placeholder)
            }
        };
        format!("{}{}{value}", self.when.prefix(), self.name)
    }

    /// Whether it tests only passkey servers.
    pub fn is_for_passkeys(&self) -> bool {
        // The SSH agent borrows some of these, which stay in the passkeys' table.
        let is_for_them = |it: &Trial| it.is_for_passkeys || it.premises.contains(&super::Premise::SshAgent);
        if self.trials.is_empty() {
            return self.when == When::Registration && self.client_trials.is_empty();
        }
        self.when == When::Registration || self.trials.iter().all(is_for_them)
    }

    /// Whether a login by `client` can show the fault.
    pub fn can_be_told(&self, client: Option<Client>) -> bool {
        self.told_by.is_empty() || client.is_some_and(|client| self.told_by.contains(&client))
    }

    pub(super) fn takes_a_name(&self) -> bool {
        matches!(self.form, Form::Named { .. } | Form::Verbatim { .. })
    }

    /// On failure, the words that complete "write USAGE".
    pub(super) fn effect_of(&self, text: Option<&str>) -> Result<Effect, String> {
        // A list of faults, or a message of one line, could not carry the others.
        let is_barred = |c: char| c == ',' || c.is_control();
        let name = text.filter(|text| !text.is_empty() && !text.contains(is_barred));
        let (effect, value) = match &self.form {
            Form::Bare(effect) if text.is_none() => return Ok(*effect),
            Form::Bare(_) => return Err(", with no value".into()),
            Form::Valued { value, default, parse } => (text.map_or(*default, parse), value),
            Form::Named { value, effect, takes } => (name.filter(|it| takes(it)).map(|_| *effect), value),
            Form::Verbatim { value, parse } => (name.and_then(parse), value),
        };
        effect.ok_or_else(|| format!(", with {}", value.range))
    }
}
