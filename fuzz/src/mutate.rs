//! Mutations that keep CBOR and JSON well formed. Nearly all of libFuzzer's own die in the decoder.

use ciborium::Value;
use libfuzzer_sys::fuzzer_mutate;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom as _;
use rand::{RngExt as _, SeedableRng as _};

use crate::steps::{self, Step};

/// Around the limits of ids, names, salts and messages.
const LENGTHS: &[usize] = &[0, 1, 15, 16, 17, 31, 32, 33, 48, 63, 64, 65, 80, 128, 255, 256, 1024];
const NUMBERS: &[i64] = &[-257, -35, -8, -7, -1, 0, 1, 2, 3, 4, 8, 63, 64, 255, 4096, 0xFFFF_FFFF, i64::MAX];

/// Changes one step, or the order of the steps. `None` leaves this turn to libFuzzer.
pub fn steps(input: &[u8], seed: u32) -> Option<Vec<u8>> {
    let mut chance = StdRng::seed_from_u64(seed.into());
    let body;
    let mut steps = steps::split(input);
    let other = *steps.choose(&mut chance)?;
    let at = chance.random_range(0..steps.len());
    match chance.random_range(0..12) {
        0 => steps.insert(at, other),
        1 => drop(steps.remove(at)),
        2..9 => {
            body = document(steps[at].body, other.body, &mut chance).unwrap_or_else(|| bytes(steps[at].body));
            steps[at] = Step { body: &body, ..steps[at] };
        }
        _ => return None,
    }
    Some(steps::join(&steps))
}

/// Changes one value in `body`, perhaps for one from `other`.
fn document(body: &[u8], other: &[u8], chance: &mut StdRng) -> Option<Vec<u8>> {
    let (command, mut value) = decode(body)?;
    let mut donor = decode(other).map_or(Value::Null, |(_, value)| value);
    change(part(&mut value, chance), part(&mut donor, chance), chance);
    let Some(command) = command else { return serde_json::to_vec(&value).ok() };
    let mut encoded = vec![command];
    ciborium::into_writer(&value, &mut encoded).ok()?;
    Some(encoded)
}

/// JSON, or a command's byte and CBOR.
fn decode(body: &[u8]) -> Option<(Option<u8>, Value)> {
    let cbor = || Some((Some(*body.first()?), ciborium::from_reader(&body[1..]).ok()?));
    serde_json::from_slice(body).ok().map(|value| (None, value)).or_else(cbor)
}

fn part<'a>(value: &'a mut Value, chance: &mut StdRng) -> &'a mut Value {
    let size = value.as_array().map(Vec::len).or(value.as_map().map(Vec::len)).unwrap_or(0);
    if size == 0 || chance.random_ratio(1, 5) {
        return value;
    }
    let at = chance.random_range(0..size);
    match value {
        Value::Array(items) => part(&mut items[at], chance),
        Value::Map(entries) => part(&mut entries[at].1, chance),
        _ => value,
    }
}

fn change(value: &mut Value, donor: &Value, chance: &mut StdRng) {
    let length = *LENGTHS.choose(chance).expect("there are lengths");
    let number = Value::from(*NUMBERS.choose(chance).expect("there are numbers"));
    match (value, chance.random_range(0..8)) {
        (value, 0) => *value = donor.clone(),
        (Value::Bool(flag), _) => *flag = !*flag,
        (Value::Bytes(content), 1..4) => content.resize(length, 7),
        (Value::Bytes(content), _) => *content = bytes(content),
        (Value::Text(text), 1) => *text = text.chars().chain(['é']).cycle().take(length).collect(),
        (Value::Text(text), _) => *text = String::from_utf8_lossy(&bytes(text.as_bytes())).into(),
        (Value::Array(items), 1..4) => drop(items.pop()),
        (Value::Array(items), _) => items.push(items.choose(chance).unwrap_or(donor).clone()),
        (Value::Map(entries), 1..4) if !entries.is_empty() => {
            entries.remove(chance.random_range(0..entries.len()));
        }
        (Value::Map(entries), _) => {
            let entry = donor.as_map().and_then(|entries| entries.choose(chance)).cloned();
            entries.push(entry.unwrap_or_else(|| (chance.random_range(0..12).into(), donor.clone())));
        }
        (value, 1..4) => *value = chance.random_range(0..12).into(),
        (value, _) => *value = number,
    }
}

fn bytes(old: &[u8]) -> Vec<u8> {
    let mut new = [old, &[0; 64]].concat();
    let limit = new.len();
    let size = fuzzer_mutate(&mut new, old.len(), limit);
    new.truncate(size);
    new
}
