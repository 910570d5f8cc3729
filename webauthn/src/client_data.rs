//! The client data (WebAuthn Level 3, section 5.8.1).

use sha2::{Digest as _, Sha256};
use sk_soft_token::damage::Tree;
use sk_soft_token::{Request, Result};

use crate::origin::Origin;
use crate::{Bytes, damage};

pub(crate) const CREATE: &str = "webauthn.create";
pub(crate) const GET: &str = "webauthn.get";

/// The client data before it is written, which lies may change.
pub(crate) struct ClientData<'a> {
    pub kind: &'static str,
    pub challenge: &'a Bytes,
    pub origin: &'a Origin,
    /// In the order in which they are written. Some verifiers compare a prefix of the text.
    pub members: Vec<(&'static str, Tree)>,
    pub sorted: bool,
    pub escapes_slashes: bool,
    pub has_bom: bool,
}

impl<'a> ClientData<'a> {
    pub fn new(kind: &'static str, challenge: &'a Bytes, origin: &'a Origin) -> Self {
        let mut members = vec![
            ("type", kind.into()),
            ("challenge", challenge.encode().into()),
            ("origin", origin.as_str().into()),
            ("crossOrigin", origin.top.is_some().into()),
        ];
        members.extend(origin.top.as_deref().map(|top| ("topOrigin", top.into())));
        Self { kind, challenge, origin, members, sorted: false, escapes_slashes: false, has_bom: false }
    }

    /// Replaces a member in its place, or adds it at the end.
    pub fn set(&mut self, name: &'static str, value: impl Into<Tree>) {
        match self.members.iter_mut().find(|(it, _)| *it == name) {
            Some(member) => member.1 = value.into(),
            None => self.members.push((name, value.into())),
        }
    }

    /// The JSON with its damage, and its hash.
    pub fn finish(mut self, request: &mut Request) -> Result<(Bytes, [u8; 32])> {
        if self.sorted {
            self.members.sort_by_key(|(name, _)| *name);
        }
        let tree = Tree::Map(self.members.into_iter().map(|(name, value)| (name.into(), value)).collect());
        let json = request.take_damage(damage::CLIENT_DATA).apply(tree, &|tree| {
            let json = format!("{}{}", if self.has_bom { "\u{feff}" } else { "" }, damage::to_json(tree));
            let json = if self.escapes_slashes { json.replace('/', "\\/") } else { json };
            Ok(json.into_bytes())
        })?;
        let hash = Sha256::digest(&json).into();
        Ok((Bytes(json), hash))
    }
}
