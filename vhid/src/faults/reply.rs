//! The lies in the reply to a command that has run.

use sk_soft_token::Fault;
use sk_soft_token::damage::{self, Damage, Draft, Tree};
use sk_soft_token::device::DeviceLie;

use super::form::Form;
use super::quirks::{Answer, Asked};
use super::{Exchange, Place};
use crate::cbor::encode;
use crate::hid::packet::{MAX_MESSAGE, command};

/// Where a key may cut a name (WebAuthn Level 3, section 6.4.1).
const NAME_SIZE: usize = 64;

impl Exchange {
    /// What is sent for the honest reply `payload`.
    pub fn alter(&mut self, command: u8, mut payload: Vec<u8>) -> Vec<u8> {
        self.note(command, &payload);
        if self.faults.is_empty() {
            return payload;
        }
        let answers = if command == command::CBOR { self.answers(&payload) } else { Vec::new() };
        for (answer, fault) in &answers {
            if let Answer::Instead(other) = answer
                && self.fires(fault)
            {
                payload.clone_from(other);
            }
        }
        let Some((form, mut draft)) = Form::read(self.name, command, &payload) else { return payload };
        let encode = |tree: &Tree| form.encode(tree);
        for (answer, fault) in &answers {
            let (damage, is_quirk) = match answer {
                Answer::Damaged(damage) => (damage.as_str(), true),
                Answer::Adjusted(damage) => (*damage, false),
                Answer::Instead(_) | Answer::CutNames => continue,
            };
            if let Some(Ok(damaged)) = Damage::parse(damage).map(|it| draft.damaged(it, &encode))
                && (!is_quirk || self.fires(fault))
            {
                draft = damaged;
            }
        }
        let max_len = MAX_MESSAGE - form.payload(Vec::new()).len();
        let faults = self.lies(Place::Reply).into_iter().map(|(_, fault)| fault);
        let (to_encoding, to_members): (Vec<_>, Vec<_>) =
            faults.partition(|fault| fault.damage().is_some_and(|it| it.is_to_encoding()));
        for fault in to_members {
            self.damage(&fault, &mut draft, &encode, max_len);
        }
        if command == command::CBOR {
            self.miswrite(&mut draft, &answers);
        }
        for fault in to_encoding {
            self.damage(&fault, &mut draft, &encode, max_len);
        }
        form.payload(draft.bytes)
    }

    /// Shows the honest reply to a check that is watching. That damages the members of CTAP2's only.
    fn note(&mut self, command: u8, payload: &[u8]) {
        let has_members = command == command::CBOR && payload.len() > 1;
        let read = has_members.then(|| Form::read(self.name, command, payload)).flatten();
        let noted = self.token.note_reply(self.name.own, &read.map_or(Tree::Null, |(_, draft)| draft.tree));
        self.troubles.extend(noted.err().map(|error| error.to_string()));
    }

    fn answers(&self, payload: &[u8]) -> Vec<(Answer, Fault)> {
        let asked = Asked::new(&self.token, self.name, &self.parameters);
        let answer = |(lie, fault)| match lie {
            DeviceLie::Quirk(quirk) => Some((asked.answer(quirk, payload)?, fault)),
            _ => None,
        };
        self.lies(Place::Reply).into_iter().filter_map(answer).collect()
    }

    /// The lies that are in how the CBOR is written.
    fn miswrite(&mut self, draft: &mut Draft, answers: &[(Answer, Fault)]) {
        let unsorted = ciborium::from_reader(&draft.bytes[..]).map(|map| encode(&reversed(map)));
        if let Ok(unsorted) = unsorted
            && unsorted != draft.bytes
            && self.suffers(DeviceLie::UnsortedKeys)
        {
            draft.bytes = unsorted;
        }
        for (_, fault) in answers.iter().filter(|(answer, _)| matches!(answer, Answer::CutNames)) {
            let cut = with_cut_names(draft);
            if cut != draft.bytes && cut.len() < MAX_MESSAGE && self.fires(fault) {
                draft.bytes = cut;
            }
        }
    }
}

fn reversed(tree: Tree) -> Tree {
    match tree {
        Tree::Map(members) => {
            Tree::Map(members.into_iter().rev().map(|(key, it)| (key, reversed(it))).collect())
        }
        Tree::Array(items) => Tree::Array(items.into_iter().map(reversed).collect()),
        leaf => leaf,
    }
}

/// Makes each name one that was too long, and was cut after the first byte of an é. No tree can hold such text.
fn with_cut_names(draft: &Draft) -> Vec<u8> {
    let mut bytes = draft.bytes.clone();
    for (path, value) in damage::members("", &draft.tree) {
        let (Some((_, key @ ("name" | "displayName"))), Some(name)) =
            (path.rsplit_once('.'), value.as_text())
        else {
            continue;
        };
        let mut text = name[..name.floor_char_boundary(NAME_SIZE - 1)].to_owned();
        text += &".".repeat(NAME_SIZE - text.len());
        let [honest, mut cut] = [name, &text].map(|it| [encode(&key.into()), encode(&it.into())].concat());
        cut.pop();
        cut.push("é".as_bytes()[0]);
        if let Some(at) = bytes.windows(honest.len()).position(|window| window == honest) {
            bytes.splice(at..at + honest.len(), cut);
        }
    }
    bytes
}
