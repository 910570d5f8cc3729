//! The client data (WebAuthn Level 3, section 5.8.1).

use serde_json::Value;
use sha2::{Digest as _, Sha256};

use crate::Bytes;

pub(crate) const CREATE: &str = "webauthn.create";
pub(crate) const GET: &str = "webauthn.get";

/// The members, in the order in which they are written. Some verifiers compare a prefix of the text.
pub(crate) struct ClientData {
    members: Vec<(&'static str, Value)>,
}

impl ClientData {
    pub fn new(kind: &str, challenge: &Bytes, origin: &str) -> Self {
        let members = vec![
            ("type", kind.into()),
            ("challenge", challenge.encode().into()),
            ("origin", origin.into()),
            ("crossOrigin", false.into()),
        ];
        Self { members }
    }

    pub fn to_json(&self) -> Bytes {
        let members: Vec<_> =
            self.members.iter().map(|(name, value)| format!("\"{name}\":{value}")).collect();
        Bytes(format!("{{{}}}", members.join(",")).into_bytes())
    }
}

pub(crate) fn hash(client_data: &[u8]) -> [u8; 32] {
    Sha256::digest(client_data).into()
}
