//! Chooses the cases, from the catalogue, the honest run and the command line. It does no I/O.

mod baseline;
mod case;
mod client;
mod damage;
mod formats;
mod name;
mod postgres;
mod ssh;
#[cfg(test)]
pub mod tests;

use anyhow::{Result, ensure};
use sk_soft_token::{Fault, Step, When};

pub use self::baseline::{Baseline, SiteBaseline, fault_for};
pub use self::case::Case;
pub use self::client::Usage;
pub use self::name::{Answer, Expectation, Name, Subject, Variant};
pub use self::ssh::SshBaseline;
use crate::scenario;

/// What the command line says of the cases.
#[derive(Debug, Clone, Default)]
pub struct Wishes {
    pub expectations: Vec<Expectation>,
    pub only: Vec<Name>,
    pub other_keys: Vec<Fault>,
    pub require_uv: bool,
    pub all: bool,
    /// Whether it is the client that is checked.
    pub is_for_client: bool,
}

impl Wishes {
    /// Fails if `--only` names a fault that nobody knows the right answer to.
    pub fn validate(&self) -> Result<()> {
        if self.is_for_client {
            return client::validate(self);
        }
        for name in &self.only {
            let Subject::Fault(fault) = &name.subject else { continue };
            let is_in_format = |case: &Case| matches!(case.name.variant, Variant::Format(_));
            let fits = |case: &Case| case.name == *name || name.needs_site() && !is_in_format(case);
            let is_known = Case::candidates(fault).iter().any(|case| case.trial.is_some() && fits(case))
                || self.expectations.iter().any(|expectation| expectation.name == *name);
            ensure!(
                is_known,
                "there is no case {name}; add one with --expect {name}=accept or {name}=reject"
            );
        }
        Ok(())
    }
}

/// The cases, in the order of the report.
pub fn cases(wishes: &Wishes, baseline: &Baseline) -> Vec<Case> {
    if let Some(usage) = &baseline.usage {
        return client::cases(wishes, usage);
    }
    let mut cases = usual_cases(wishes, baseline);
    if baseline.site.is_some() {
        let variants = variants(&cases, wishes, baseline);
        cases.extend(variants);
    }
    let other_keys = wishes.other_keys.iter().cloned().map(Name::from);
    let expected = wishes.expectations.iter().map(|expectation| expectation.name.clone());
    for name in other_keys.chain(wishes.only.iter().cloned()).chain(expected) {
        if cases.iter().all(|case| case.name != name) {
            cases.push(named_case(name, wishes, baseline));
        }
    }
    expect(&mut cases, &wishes.expectations);
    cases.retain(|case| wishes.only.is_empty() || wishes.only.contains(&case.name));
    for name in Vec::from_iter(cases.iter().flat_map(Case::prerequisites)) {
        if cases.iter().all(|case| case.name != name) {
            cases.insert(0, named_case(name, wishes, baseline));
        }
    }

    let steps = baseline.steps();
    cases.sort_by_cached_key(|case| {
        let step = steps.iter().position(|&it| Some(it) == case.place()).unwrap_or(usize::MAX);
        let rank = case.trial.and_then(|trial| trial.rank).map_or(usize::MAX, usize::from);
        if baseline.is_passkey() { (step, rank) } else { (rank, step) }
    });
    cases
}

/// The cases that nobody has to ask for.
fn usual_cases(wishes: &Wishes, baseline: &Baseline) -> Vec<Case> {
    let is_default = |case: &Case| {
        // A site's accounts are thrown away, so a mark does no harm there.
        let leaves_mark = case.leaves_mark() && baseline.site.is_none();
        let is_rare = case.trial.is_some_and(|trial| trial.is_rare);
        if is_rare && case.step == Some(Step::Attestation) && !baseline.wants_attestation() {
            return false;
        }
        // A site is told the rare lies about formats and algorithms, and the damage that tells most.
        let is_about_key = matches!(case.step, Some(Step::Attestation | Step::Algorithm | Step::Lasting));
        let is_for_site = if case.is_damage() { damage::is_telling(case) } else { is_about_key };
        wishes.all || !(leaves_mark || is_rare) || baseline.site.is_some() && is_for_site
    };
    let mut cases = Case::catalogue().to_vec();
    cases.extend(damage::in_formats());
    for (when, response) in &baseline.responses {
        let mut damaged = damage::cases(*when, response);
        damaged.retain(|new| cases.iter().all(|case| case.name != new.name));
        cases.extend(damaged);
    }
    cases.extend(postgres::cases(baseline.client));
    if wishes.other_keys.is_empty() {
        cases.extend(other_key_case(baseline));
    }
    cases.retain(|it| {
        is_default(it) && baseline.why_untold(it).is_none() && baseline.suits(it, wishes.require_uv)
    });
    cases.extend(scenario::all().filter(|scenario| scenario.suits(baseline)).map(Case::of_scenario));
    cases.into_iter().map(|case| baseline.fit(case)).collect()
}

/// A site may verify each kind of login, and each algorithm, with code of its own.
fn variants(plain: &[Case], wishes: &Wishes, baseline: &Baseline) -> Vec<Case> {
    let mut variants = Vec::new();
    if let Some(usernameless) = baseline.usernameless() {
        let logins = usual_cases(wishes, &usernameless).into_iter().filter(|case| case.when == When::Login);
        variants.extend(logins.map(|case| case.in_variant(Variant::Usernameless)));
    }
    let is_about_signature = |case: &&Case| {
        case.step == Some(Step::Signature)
            && case.scenario().is_none_or(|scenario| scenario.for_each_algorithm)
    };
    for algorithm in baseline.every_algorithm() {
        if Some(algorithm) != baseline.algorithm && baseline.can_register(algorithm) {
            let lies = plain.iter().filter(is_about_signature);
            variants.extend(lies.map(|case| case.clone().in_variant(Variant::Algorithm(algorithm))));
        }
    }
    variants
}

fn other_key_case(baseline: &Baseline) -> Option<Case> {
    let fault = Name::other_key(baseline.other_key.as_ref()?).ok()?;
    let case = Case::candidates(&fault).pop()?;
    Some(Case { name: Subject::OtherKey.into(), ..case })
}

/// The case for a name on the command line. One that cannot be tried is kept, and says why.
fn named_case(name: Name, wishes: &Wishes, baseline: &Baseline) -> Case {
    let usernameless = baseline.usernameless().filter(|_| name.variant == Variant::Usernameless);
    let lacks_variant = match name.variant {
        Variant::Plain | Variant::Format(_) => false,
        Variant::Usernameless => usernameless.is_none(),
        Variant::Algorithm(algorithm) => !baseline.can_register(algorithm),
    };
    let baseline = usernameless.as_ref().unwrap_or(baseline);
    let mut candidates = match &name.subject {
        Subject::Fault(fault) => Case::candidates(fault),
        Subject::OtherKey => Name::other_key("KEY").iter().flat_map(Case::candidates).collect(),
        Subject::Scenario(scenario) => vec![Case::of_scenario(scenario)],
    };
    let has_variant = |case: &Case| case.name.variant == name.variant;
    if candidates.iter().any(has_variant) {
        candidates.retain(has_variant);
    } else if let (Variant::Plain | Variant::Format(_), Subject::Fault(fault)) = (name.variant, &name.subject)
    {
        // It has trials, if any, only in other formats.
        candidates = vec![Case::of_fault(fault.clone(), None).in_variant(name.variant)];
    }
    let suited = candidates.iter().position(|case| baseline.suits(case, wishes.require_uv));
    let mut case = baseline.fit(candidates.swap_remove(suited.unwrap_or(0)));

    let obstacle = if name.needs_site() && baseline.site.is_none() {
        Some("A lone command cannot show it: use --site or --adapter.".into())
    } else if lacks_variant || case.scenario().is_some_and(|scenario| !scenario.suits(baseline)) {
        Some("This site has no such ceremony.".into())
    } else if name.subject == Subject::OtherKey {
        Some("It takes a command that registers a discoverable key for a new account, and logs in.".into())
    } else {
        // Under `--only` the token itself says why the lie was not told.
        baseline.why_untold(&case).filter(|_| baseline.site.is_some() || !wishes.only.contains(&name))
    };
    case.obstacle = obstacle.or(case.obstacle);
    Case { name, ..case }
}

fn expect(cases: &mut [Case], expectations: &[Expectation]) {
    for case in cases.iter_mut() {
        if let Some(expectation) = expectations.iter().rfind(|it| it.name == case.name) {
            case.expected = expectation.answer;
            case.is_named = true;
        }
    }
    let known: Vec<_> = cases.iter().filter(|it| it.is_overruled() && it.right.is_some()).cloned().collect();
    for case in cases {
        case.is_excused = !case.is_named && known.iter().any(|known| case.shares_flaw_of(known));
    }
}
