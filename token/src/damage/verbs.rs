//! What each verb does to a tree. Nothing here knows an encoding.

use ciborium::Value;

use super::grammar::{Damage, Verb, hex_digits};

/// On failure, the reason.
pub(super) fn apply(damage: Damage<'_>, message: &mut Value) -> Result<(), String> {
    let Some((parent_path, name)) = damage.path.rsplit_once('.') else {
        return change(damage.verb, message);
    };
    let (mut parent, mut reached) = (message, damage.message().to_owned());
    for name in parent_path.split('.').skip(1) {
        let at = position(parent, &reached, name)?;
        parent = member_mut(parent, at);
        reached = format!("{reached}.{name}");
    }
    let found = position(parent, &reached, name);
    match (damage.verb, parent) {
        (Verb::Add(_), _) if found.is_ok() => return Err(format!("{} is there; use set", damage.path)),
        (Verb::Add(value), Value::Map(members)) => members.push((name.into(), literal(value)?)),
        (Verb::Add(value), Value::Array(items)) if name == "-" || name.parse() == Ok(items.len()) => {
            items.push(literal(value)?);
        }
        (Verb::Drop, Value::Map(members)) => drop(members.remove(found?)),
        (Verb::Drop, Value::Array(items)) => drop(items.remove(found?)),
        (Verb::Repeat, Value::Map(members)) => repeat(members, found?),
        (Verb::Repeat, Value::Array(items)) => repeat(items, found?),
        (verb, parent) => change(verb, member_mut(parent, found?))?,
    }
    Ok(())
}

/// The name and value of each member of a map or an array.
pub(super) fn children(value: &Value) -> Vec<(String, &Value)> {
    match value {
        Value::Map(members) => members.iter().map(|(name, value)| (text_of(name), value)).collect(),
        Value::Array(items) => items.iter().enumerate().map(|(at, item)| (at.to_string(), item)).collect(),
        _ => Vec::new(),
    }
}

fn position(parent: &Value, path: &str, name: &str) -> Result<usize, String> {
    let names = Vec::from_iter(children(parent).into_iter().map(|(name, _)| name));
    names.iter().position(|it| it == name).ok_or_else(|| {
        let known = if names.is_empty() { "none".into() } else { names.join(", ") };
        format!("{path} has no member {name:?}; it has {known}")
    })
}

fn member_mut(parent: &mut Value, at: usize) -> &mut Value {
    match parent {
        Value::Map(members) => &mut members[at].1,
        Value::Array(items) => &mut items[at],
        _ => unreachable!("only maps and arrays have positions"),
    }
}

fn repeat<T: Clone>(members: &mut Vec<T>, at: usize) {
    members.insert(at, members[at].clone());
}

fn change(verb: Verb<'_>, value: &mut Value) -> Result<(), String> {
    match verb {
        Verb::Empty => resize(value, |_| 0)?,
        Verb::Cut(count) => resize(value, |len| len.saturating_sub(count))?,
        Verb::Grow(count) => resize(value, |len| len + count)?,
        Verb::Retype => *value = retyped(value),
        Verb::Set(text) => *value = literal(text)?,
        // A member is repeated in its parent, so this is a whole message.
        Verb::Repeat => {
            value.as_bytes_mut().ok_or("only bytes can follow themselves")?.extend_from_within(..)
        }
        Verb::Drop | Verb::Add(_) => return Err("it takes a member of a map or an array".into()),
    }
    Ok(())
}

fn resize(value: &mut Value, new_len: impl Fn(usize) -> usize) -> Result<(), String> {
    match value {
        Value::Bytes(bytes) => bytes.resize(new_len(bytes.len()), 0),
        Value::Text(text) => {
            let len = new_len(text.chars().count());
            *text = text.chars().chain(std::iter::repeat('A')).take(len).collect();
        }
        Value::Array(items) => items.resize(new_len(items.len()), Value::Null),
        Value::Map(members) => {
            let len = new_len(members.len());
            members.truncate(len);
            members.extend((members.len()..len).map(|at| (format!("unknown{at}").into(), Value::Null)));
        }
        _ => return Err("that member has no length".into()),
    }
    Ok(())
}

/// The content stays, so that a reader which converts types by itself takes it. In JavaScript,
/// `["a"] == "a"`.
fn retyped(value: &Value) -> Value {
    let children = children(value).into_iter();
    match value {
        Value::Map(_) => Value::Array(children.map(|(_, value)| value.clone()).collect()),
        Value::Array(_) => Value::Map(children.map(|(name, value)| (name.into(), value.clone())).collect()),
        Value::Integer(_) | Value::Bool(_) | Value::Null => text_of(value).into(),
        _ => Value::Array(vec![value.clone()]),
    }
}

fn text_of(value: &Value) -> String {
    match value {
        Value::Text(text) => text.clone(),
        Value::Integer(number) => i128::from(*number).to_string(),
        Value::Bool(truth) => truth.to_string(),
        _ => "null".into(),
    }
}

fn literal(text: &str) -> Result<Value, String> {
    if let Some(digits) = hex_digits(text) {
        return hex::decode(digits).map(Value::Bytes).map_err(|cause| format!("{text} is not hex: {cause}"));
    }
    match serde_json::from_str(text) {
        Ok(value) => Ok(value),
        Err(cause) if text.starts_with(['{', '[', '"']) => Err(format!("{text} is not JSON: {cause}")),
        Err(_) => Ok(text.into()),
    }
}
