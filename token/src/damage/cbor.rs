//! Damage to CBOR, and to a COSE key, whose members go by their names.

use super::{Damages, Tree};
use crate::{Result, cbor};

/// The labels of any key (RFC 9052, section 7.1).
const COMMON: [(i8, &str); 4] = [(1, "kty"), (2, "kid"), (3, "alg"), (4, "key_ops")];
/// Those of EC2 and OKP keys (RFC 9053, section 7), and of RSA keys (RFC 8230, section 4).
const CURVE: [(i8, &str); 3] = [(-1, "crv"), (-2, "x"), (-3, "y")];
const RSA: [(i8, &str); 2] = [(-1, "n"), (-2, "e")];
const RSA_KEY_TYPE: u8 = 3;

/// Encodes `tree` with its damage.
pub fn encode(damages: &Damages, tree: Tree) -> Result<Vec<u8>> {
    let was_canonical = canonical(&tree) == tree;
    damages.apply(tree, &|tree| Ok(write(tree, was_canonical)))
}

pub(super) fn encode_cose_key(damages: &Damages, key: &Tree) -> Result<Vec<u8>> {
    let (labels, was_canonical) = (cose_labels(key), canonical(key) == *key);
    damages.apply(named(key, &labels), &|key| Ok(write(&labelled(key, &labels), was_canonical)))
}

/// A COSE key with names in place of its labels.
pub fn named_cose_key(key: &Tree) -> Tree {
    named(key, &cose_labels(key))
}

/// The names of the labels that a COSE key of this type has.
pub fn cose_labels(key: &Tree) -> Vec<(i8, &'static str)> {
    let is_rsa = key.as_map().is_some_and(|members| members.contains(&(1.into(), RSA_KEY_TYPE.into())));
    [&COMMON[..], if is_rsa { &RSA } else { &CURVE }].concat()
}

/// A map with names in place of its integer labels.
pub fn named(map: &Tree, labels: &[(i8, &str)]) -> Tree {
    renamed(map, &|label| labels.iter().find(|(it, _)| Tree::from(*it) == *label).map(|(_, it)| (*it).into()))
}

/// Undoes [`named`]. A name that is a number becomes that label.
pub fn labelled(map: &Tree, labels: &[(i8, &str)]) -> Tree {
    renamed(map, &|name| {
        let known = labels.iter().find(|(_, it)| name.as_text() == Some(it)).map(|(label, _)| *label);
        known.map(i64::from).or_else(|| name.as_text()?.parse().ok()).map(Tree::from)
    })
}

fn renamed(map: &Tree, rename: &dyn Fn(&Tree) -> Option<Tree>) -> Tree {
    let mut map = map.clone();
    for (name, _) in map.as_map_mut().into_iter().flatten() {
        if let Some(new) = rename(name) {
            *name = new;
        }
    }
    map
}

/// A new member goes where canonical CBOR has it, or its place would be a second lie.
fn write(tree: &Tree, was_canonical: bool) -> Vec<u8> {
    if was_canonical { cbor::encode(&canonical(tree)) } else { cbor::encode(tree) }
}

/// With each map in the order of CTAP 2.1, section 8, which is that of the keys' encodings.
pub fn canonical(tree: &Tree) -> Tree {
    if let Tree::Array(items) = tree {
        return Tree::Array(items.iter().map(canonical).collect());
    }
    let Tree::Map(members) = tree else { return tree.clone() };
    let mut members = Vec::from_iter(members.iter().map(|(name, value)| (name.clone(), canonical(value))));
    members.sort_by_cached_key(|(name, _)| cbor::encode(name));
    Tree::Map(members)
}
