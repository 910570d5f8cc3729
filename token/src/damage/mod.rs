//! Malformed messages. This is internal: only sk-soft's own crates use it.
//!
//! A message is a tree of maps, arrays and leaves. CBOR's values serve as that tree for every encoding,
//! since their maps keep order and repeats. The code that builds a message takes its [`Damages`] from the
//! request, and hands them the honest tree and a function that encodes one.

pub mod cbor;
mod grammar;
pub(crate) mod key;
mod openssh;
#[cfg(test)]
mod tests;
mod verbs;

pub use ciborium::Value as Tree;

pub use self::grammar::{Damage, Verb};
use crate::{Error, Fault, Result};

const NO_CHANGE: &str = "it changes nothing";

/// Encodes a tree, or gives the reason why its encoding cannot hold that.
pub type Encode<'a> = &'a dyn Fn(&Tree) -> Result<Vec<u8>, String>;

/// The damage that one request does to one message.
#[derive(Debug, Clone, Default)]
pub struct Damages(pub(crate) Vec<Fault>);

impl Damages {
    /// The first of the faults, unless the message is to stay honest.
    pub fn first(&self) -> Option<&Fault> {
        self.0.first()
    }

    /// The bytes to send.
    ///
    /// Members are damaged in the order of the faults, and then the encoded message is. It is an error if
    /// one finds no member, or if the bytes come out as they were.
    pub fn apply(&self, tree: Tree, encode: Encode<'_>) -> Result<Vec<u8>> {
        let honest = encode(&tree).map_err(Error::Invalid)?;
        let mut damages = Vec::from_iter(self.0.iter().filter_map(|fault| Some((fault, fault.damage()?))));
        damages.sort_by_key(|(_, damage)| damage.is_to_encoding());
        let mut draft = Draft { tree, bytes: honest.clone() };
        for (fault, damage) in damages {
            draft = draft.damaged(damage, encode).map_err(|why| Error::untold(fault, why))?;
            if draft.bytes == honest {
                return Err(Error::untold(fault, NO_CHANGE));
            }
        }
        Ok(draft.bytes)
    }

    /// For a message that others encode: what `read` makes of the damaged members. The errors are those of
    /// [`apply`](Self::apply).
    pub fn apply_to_members<T: PartialEq>(
        &self,
        mut tree: Tree,
        read: impl Fn(&Tree) -> Result<T, String>,
    ) -> Result<T> {
        let honest = read(&tree).map_err(Error::Invalid)?;
        let mut damaged = None;
        for (fault, damage) in self.0.iter().filter_map(|fault| Some((fault, fault.damage()?))) {
            if damage.is_to_encoding() {
                return Err(Error::untold(fault, "only the members of that message can be damaged"));
            }
            let next = verbs::apply(damage, &mut tree).and_then(|()| read(&tree));
            let next = next.map_err(|why| Error::untold(fault, why))?;
            if next == honest || Some(&next) == damaged.as_ref() {
                return Err(Error::untold(fault, NO_CHANGE));
            }
            damaged = Some(next);
        }
        Ok(damaged.unwrap_or(honest))
    }
}

/// A message on its way to being damaged.
pub struct Draft {
    /// Its members.
    pub tree: Tree,
    /// What is sent.
    pub bytes: Vec<u8>,
}

impl Draft {
    /// The message with one more damage, or the reason why it cannot have that. Damage to a member undoes
    /// any that was [to the encoding](Damage::is_to_encoding).
    pub fn damaged(&self, damage: Damage<'_>, encode: Encode<'_>) -> Result<Self, String> {
        let mut tree = self.tree.clone();
        let bytes = if damage.is_to_encoding() {
            let mut whole = Tree::Bytes(self.bytes.clone());
            verbs::apply(damage, &mut whole)?;
            whole.into_bytes().unwrap_or_default()
        } else {
            verbs::apply(damage, &mut tree)?;
            encode(&tree)?
        };
        if bytes == self.bytes { Err(NO_CHANGE.into()) } else { Ok(Self { tree, bytes }) }
    }
}

/// The path and value of `tree`, and of every member at any depth.
pub fn members(path: &str, tree: &Tree) -> Vec<(String, Tree)> {
    let mut found = vec![(path.to_owned(), tree.clone())];
    for (name, member) in verbs::children(tree) {
        found.extend(members(&format!("{path}.{name}"), member));
    }
    found
}
