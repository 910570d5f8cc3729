//! The cases for a client: the catalogue's trials for what it uses, and damage to the replies that it gets.

use std::collections::BTreeSet;

use anyhow::{Context as _, Result, ensure};
use sk_soft_token::damage::{self, Tree, Verb};
use sk_soft_token::device::PACKETS;
use sk_soft_token::{ClientTrial, Conduct, Fault, FaultKind, JournalEntry, Step, When};

use super::{Answer, Case, Name, Subject, Wishes};

/// The journal's fronts that have a client of the user's at their other end.
const FRONTS: [&str; 4] = ["provider", DEVICE, "u2f", "server"];
const DEVICE: &str = "ctap2";
/// More than most buffers have to spare, and less than a CTAPHID message holds.
const OVERFLOW: usize = 1024;

const DAMAGED: ClientTrial = ClientTrial::new(Conduct::Broken, DEVICE, "The reply is malformed.");
/// Damage to packets that the catalogue does not know may leave a right client waiting for the rest.
const DAMAGED_PACKETS: ClientTrial = ClientTrial::new(Conduct::Silent, DEVICE, "The reply may never end.");

/// The step and the right answer for each conduct, in the order of a report.
const DUTIES: [(Conduct, Step, Answer); 6] = [
    (Conduct::Legal, Step::OddKeys, Answer::Accept),
    (Conduct::Shipped, Step::ShippedFlaws, Answer::Policy),
    (Conduct::Refusing, Step::Refusals, Answer::End),
    (Conduct::Broken, Step::BrokenReplies, Answer::End),
    (Conduct::Silent, Step::Silence, Answer::Policy),
    (Conduct::Deceiving, Step::Deceit, Answer::Reject),
];

/// What a client does in an honest run.
#[derive(Debug, Clone, Default)]
pub struct Usage {
    /// Each operation, after its front.
    operations: BTreeSet<(String, String)>,
    /// The device's replies, each after its message's name. One that is null has no members to damage.
    replies: Vec<(String, Tree)>,
    /// Why the key refused the requests that it did, such as a probe for a key that it lacks.
    refusals: Vec<String>,
}

impl Usage {
    pub fn new(journal: &[JournalEntry], replies: Vec<(String, Tree)>) -> Self {
        let entries = journal.iter().filter(|entry| FRONTS.contains(&entry.front.as_str()));
        let journalled = entries.map(|entry| (entry.front.clone(), entry.operation.clone()));
        let answered = replies.iter().map(|(message, _)| (DEVICE.to_owned(), message.clone()));
        let refusals = journal.iter().filter_map(|entry| entry.reason.clone()).collect();
        Self { operations: journalled.chain(answered).collect(), replies, refusals }
    }

    /// Whether the key refused nothing in `journal` that it does not refuse in an honest run.
    pub fn explains(&self, journal: &[JournalEntry]) -> bool {
        journal.iter().flat_map(|entry| &entry.reason).all(|reason| self.refusals.contains(reason))
    }

    pub fn is_empty(&self) -> bool {
        self.operations.is_empty()
    }

    /// The steps that have a case.
    pub fn steps(&self) -> Vec<Step> {
        let cases = self.cases();
        DUTIES
            .iter()
            .map(|duty| duty.1)
            .filter(|&step| cases.iter().any(|it| it.step == Some(step)))
            .collect()
    }

    /// Every case that applies. Where two have one fault, the catalogue's first counts.
    fn cases(&self) -> Vec<Case> {
        let mut all = Vec::new();
        for kind in FaultKind::all() {
            for trial in kind.client_trials {
                let faults = self.operations_for(trial).filter_map(|it| spell(kind, trial, it));
                all.extend(faults.map(|fault| case(fault, *trial)));
            }
        }
        for (message, reply) in self.replies.iter().filter(|(_, reply)| !reply.is_null()) {
            all.extend(damage::members(message, reply).iter().flat_map(|(path, it)| damaged(path, it)));
        }
        let mut names = BTreeSet::new();
        all.retain(|case| names.insert(case.name.to_string()));
        all
    }

    fn operations_for(&self, trial: &ClientTrial) -> impl Iterator<Item = &str> {
        let applies = |(front, operation): &&(String, String)| {
            [front.as_str(), ClientTrial::ANY].contains(&trial.front)
                && (trial.operations.is_empty() || trial.operations.contains(&operation.as_str()))
        };
        self.operations.iter().filter(applies).map(|(_, operation)| operation.as_str())
    }
}

/// The cases, in the order of the report.
pub fn cases(wishes: &Wishes, usage: &Usage) -> Vec<Case> {
    let mut cases = usage.cases();
    let named = Vec::from_iter(wishes.only.iter().chain(wishes.expectations.iter().map(|it| &it.name)));
    for &name in &named {
        if cases.iter().all(|case| case.name != *name) {
            cases.extend(named_case(name));
        }
    }
    cases.retain(|case| {
        let is_rare = case.client.is_some_and(|trial| trial.is_rare);
        match wishes.only.is_empty() {
            true => wishes.all || !is_rare || named.contains(&&case.name),
            false => wishes.only.contains(&case.name),
        }
    });
    super::expect(&mut cases, &wishes.expectations);
    cases.sort_by_key(|case| DUTIES.iter().position(|duty| Some(duty.1) == case.step).unwrap_or(usize::MAX));
    cases
}

/// Fails if the command line names a case that no client has.
pub fn validate(wishes: &Wishes) -> Result<()> {
    let expected = Vec::from_iter(wishes.expectations.iter().map(|it| &it.name));
    for name in wishes.only.iter().chain(expected.iter().copied()) {
        let case = named_case(name).with_context(|| format!("{name} is no case for a client"))?;
        ensure!(
            case.step.is_some() || expected.contains(&name),
            "there is no case {name} for a client; add one with --expect {name}=accept or {name}=reject"
        );
    }
    Ok(())
}

/// The case for a name on the command line, whatever the client uses. It has no step if only `--expect`
/// knows its answer, and there is none for a name that is not a plain fault's.
fn named_case(name: &Name) -> Option<Case> {
    let Subject::Fault(fault) = &name.subject else { return None };
    if *name != fault.clone().into() {
        return None;
    }
    let spells_it = |trial: &&ClientTrial| {
        let mut operations = trial.operations.iter().chain(&[""]);
        operations.any(|operation| spell(fault.kind(), trial, operation).as_ref() == Some(fault))
    };
    let trial = fault.kind().client_trials.iter().find(spells_it).copied();
    let of_damage = fault.damage().map(|it| if it.message() == PACKETS { DAMAGED_PACKETS } else { DAMAGED });
    Some(match trial.or(of_damage) {
        Some(trial) => case(fault.clone(), trial),
        None => Case { step: None, right: None, harm: String::new(), ..case(fault.clone(), DAMAGED) },
    })
}

fn case(fault: Fault, trial: ClientTrial) -> Case {
    let (_, step, answer) = DUTIES.into_iter().find(|duty| duty.0 == trial.conduct).expect("each has a duty");
    // A client's steps span both ceremonies.
    let case = Case::new(fault.clone().into(), When::Login, Some(step), answer, trial.why);
    Case { lie: Some(fault), client: Some(trial), ..case }
}

fn spell(kind: &FaultKind, trial: &ClientTrial, operation: &str) -> Option<Fault> {
    let value = trial.value.map(|value| format!("={value}")).unwrap_or_default();
    format!("{}{}{value}", trial.prefix, kind.name).replace(ClientTrial::EACH, operation).parse().ok()
}

/// The cases for one member of a reply. Repeats take `--all`, and so do the members of members, but for
/// byte strings: those are what a client copies.
fn damaged(path: &str, value: &Tree) -> Vec<Case> {
    let mut damages = super::damage::damages(path, value);
    if value.is_bytes() {
        damages.push(format!("grow:{path}={OVERFLOW}"));
    }
    let is_deep = path.matches('.').count() > 1 && !value.is_bytes();
    let faults = damages.iter().filter_map(|damage| format!("damage={damage}").parse::<Fault>().ok());
    let cases = faults.map(|fault| {
        let is_repeat = fault.damage().is_some_and(|damage| damage.verb == Verb::Repeat);
        case(fault, ClientTrial { is_rare: is_deep || is_repeat, ..DAMAGED })
    });
    cases.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(operations: &[(&str, &str)]) -> Usage {
        let operations = operations.iter().map(|&(front, it)| (front.into(), it.into())).collect();
        Usage { operations, ..Usage::default() }
    }

    fn answer(wishes: &Wishes, usage: &Usage, name: &str) -> Option<Answer> {
        cases(wishes, usage).iter().find(|case| case.name.to_string() == name).map(|case| case.expected)
    }

    #[test]
    fn every_trial_spells_a_fault_on_a_front() {
        for kind in FaultKind::all() {
            for trial in kind.client_trials {
                assert!(trial.front == ClientTrial::ANY || FRONTS.contains(&trial.front), "{trial:?}");
                for operation in trial.operations.iter().chain(trial.operations.is_empty().then_some(&"")) {
                    assert!(spell(kind, trial, operation).is_some(), "{} {operation} {trial:?}", kind.name);
                }
            }
        }
    }

    #[test]
    fn a_case_applies_only_to_the_front_and_the_calls_in_use() {
        let (signer, wishes) = (usage(&[("provider", "sign")]), Wishes::default());
        assert_eq!(answer(&wishes, &signer, "short-r"), Some(Answer::Accept));
        assert_eq!(answer(&wishes, &signer, "provider-sign=r:null"), Some(Answer::End));
        assert_eq!(answer(&wishes, &signer, "unplugged"), Some(Answer::Policy));
        assert_eq!(answer(&wishes, &signer, "provider-list=null"), None);
        assert_eq!(answer(&wishes, &signer, "extension-data=unknown"), None);
        assert_eq!(signer.steps(), [Step::OddKeys, Step::Refusals, Step::BrokenReplies, Step::Silence]);
    }

    #[test]
    fn a_named_case_is_tried_though_it_does_not_seem_to_apply() {
        let signer = usage(&[("provider", "sign")]);
        let wishes = Wishes { only: vec!["provider-list=null".parse().unwrap()], ..Wishes::default() };
        assert_eq!(cases(&wishes, &signer).len(), 1);
        assert_eq!(answer(&wishes, &signer, "provider-list=null"), Some(Answer::End));
        let wishes = crate::plan::tests::expecting(&["counter=7=accept"]);
        assert_eq!(answer(&wishes, &signer, "counter=7"), Some(Answer::Accept));
    }
}
