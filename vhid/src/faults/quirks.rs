//! What each quirk does: to a request, to a reply, or to both.

use ciborium::Value;
use sk_soft_token::device::Quirk::{self, *};
use sk_soft_token::{Ctap, Extension, Policy, Token, rp_hash};

use super::name::Name;
use crate::cbor::{Fields, FromCbor, Map};
use crate::ctap2::{MAX_ID_LENGTH, MAX_LIST_LENGTH};
use crate::status::Status;

/// What a client may send to a key that states no maxMsgSize (CTAP 2.1, section 8).
const DEFAULT_MESSAGE_SIZE: usize = 1024;

/// What a key makes of a request.
pub enum Reading {
    Refuses(Status),
    /// It runs the command with these parameters.
    Takes(Value),
}

/// What it makes of the honest reply.
pub enum Answer {
    /// This damage, where the reply can have it.
    Damaged(String),
    /// This damage, which only makes the quirk legal. The quirk has not fired by it.
    Adjusted(&'static str),
    /// This payload in its place.
    Instead(Vec<u8>),
    CutNames,
}

/// Where makeCredential and getAssertion have the parameters that both take (sections 6.1 and 6.2).
#[derive(Clone, Copy)]
struct Keys {
    list: u8,
    extensions: u8,
    options: u8,
    proof: u8,
}

const OF_REGISTRATION: Keys = Keys { list: 0x05, extensions: 0x06, options: 0x07, proof: 0x08 };
const OF_ASSERTION: Keys = Keys { list: 0x03, extensions: 0x04, options: 0x05, proof: 0x06 };

/// A CTAP2 request, as a quirk looks at it. One that is malformed is left to its command.
pub struct Asked<'a> {
    token: &'a Token,
    name: &'static str,
    parameters: &'a Value,
    params: Fields<'a>,
    keys: Option<Keys>,
    /// Its allow list or its exclude list.
    list: Vec<&'a Value>,
}

impl<'a> Asked<'a> {
    pub fn new(token: &'a Token, name: Name, parameters: &'a Value) -> Self {
        let params = Fields::from_cbor(parameters).unwrap_or_default();
        let keys = match name.own {
            "makeCredential" => Some(OF_REGISTRATION),
            "getAssertion" | "probe" => Some(OF_ASSERTION),
            _ => None,
        };
        let list = keys.and_then(|keys| params.required(keys.list).ok()).unwrap_or_default();
        Self { token, name: name.own, parameters, params, keys, list }
    }

    /// `None` if the quirk leaves this request, of `size` bytes, as it is.
    pub fn read(&self, quirk: Quirk, size: usize) -> Option<Reading> {
        let refuses = |is_so: bool, status| is_so.then_some(Reading::Refuses(status));
        if quirk == DefaultMessageSize {
            return refuses(size > DEFAULT_MESSAGE_SIZE, Status::RequestTooLarge);
        }
        let (keys, policy) = (self.keys?, self.token.policy().ok()?);
        let (registers, is_probe) = (self.name == "makeCredential", self.name == "probe");
        let states_limits = policy.model().ctap >= Ctap::V2_1;
        match quirk {
            ListLimits => refuses(states_limits && self.is_over(MAX_LIST_LENGTH), Status::LimitExceeded),
            ListOfOne => refuses(states_limits && self.is_over(1), Status::LimitExceeded),
            RefusesLists => refuses(self.list.len() > 1, Status::LimitExceeded),
            RefusesProbes => refuses(is_probe, Status::UnsupportedOption),
            RefusesExtensions => refuses(self.params.has(keys.extensions), Status::UnsupportedExtension),
            ProbeNeedsUv => {
                let asks_for_uv = self.params.nested(keys.options).ok()?.optional("uv").ok()? == Some(true);
                let is_unverified = !asks_for_uv && !self.params.has(keys.proof);
                refuses(is_probe && policy.always_uv() && is_unverified, Status::PuatRequired)
            }
            InvalidCredential if !registers && !self.list.is_empty() => {
                let is_unknown = policy.listed(self.ids(), &self.rp_hash()?).next().is_none();
                refuses(is_unknown, Status::InvalidCredential)
            }
            RefusesEmptyDisplayName if registers => {
                refuses(self.display_name()? == Some(""), Status::InvalidLength)
            }
            NeedsDisplayName if registers => refuses(self.display_name()?.is_none(), Status::InvalidCbor),
            FirstCredentialOnly if !registers && self.list.len() > 1 => {
                let later = self.list[1..].iter().filter_map(|&descriptor| id_of(descriptor));
                let overlooks_one = policy.listed(later, &self.rp_hash()?).next().is_some();
                overlooks_one.then(|| self.with(keys.list, Value::Array(vec![self.list[0].clone()])))
            }
            OtherCredProtect if registers && policy.model().has(Extension::CredProtect) => {
                let name = Extension::CredProtect.name();
                let asked = self.params.nested(keys.extensions).ok()?.optional::<u64>(name).ok()?;
                let inputs = self.params.optional::<&Value>(keys.extensions).ok()?.unwrap_or(&Value::Null);
                let level = if asked == Some(2) { 3 } else { 2 };
                Some(self.with(keys.extensions, with_member(inputs, name.into(), level.into())))
            }
            HidesU2f => self.without_u2f(&policy).map(|list| self.with(keys.list, list)),
            InvalidCredential
            | RefusesEmptyDisplayName
            | NeedsDisplayName
            | FirstCredentialOnly
            | OtherCredProtect
            | DefaultMessageSize => None,
            UnknownVersion
            | UnknownAlgorithm
            | UnknownMember
            | UnsignedExtensions
            | ImpliedCredential
            | NoTotalRps
            | AlwaysUvMissingParameter
            | EmptyListing
            | NoUser
            | CutName
            | NoCredential
            | EnterpriseAttestation => None,
        }
    }

    /// `None` if the quirk leaves the honest `reply` as it is.
    pub fn answer(&self, quirk: Quirk, reply: &[u8]) -> Option<Answer> {
        let name = self.name;
        let asserts = matches!(name, "getAssertion" | "probe" | "getNextAssertion");
        let damage = match (quirk, name) {
            (UnknownVersion, "getInfo") => "add:getInfo.versions.-=FIDO_2_9".into(),
            (UnknownAlgorithm, "getInfo") => {
                r#"add:getInfo.algorithms.-={"alg":-19,"type":"public-key"}"#.into()
            }
            (UnknownMember, _) if reply.len() > 1 => format!("add:{name}.99=true"),
            (UnsignedExtensions, _) if asserts || name == "makeCredential" => {
                format!(r#"add:{name}.unsignedExtensionOutputs={{"unknown":true}}"#)
            }
            (ListOfOne, "getInfo") => "set:getInfo.maxCredentialCountInList=1".into(),
            (DefaultMessageSize, "getInfo") => "drop:getInfo.maxMsgSize".into(),
            // CTAP 2.1 requires the member, so such a key must not claim that version, which is its last.
            (ImpliedCredential, "getInfo") if self.token.policy().ok()?.model().ctap >= Ctap::V2_1 => {
                return Some(Answer::Adjusted("cut:getInfo.versions"));
            }
            (ImpliedCredential, _) if asserts && self.list.len() == 1 => format!("drop:{name}.credential"),
            (NoCredential, _) if asserts => format!("drop:{name}.credential"),
            (NoUser, _) if asserts && !self.list.is_empty() => format!("drop:{name}.user"),
            (NoTotalRps, "enumerateRPs") => "drop:enumerateRPs.totalRPs".into(),
            (EnterpriseAttestation, "makeCredential") => "add:makeCredential.epAtt=true".into(),
            (CutName, _) => return Some(Answer::CutNames),
            (EmptyListing, "enumerateRPs") if reply == [Status::NoCredentials as u8] => {
                return Some(Answer::Instead([vec![0], Map::new().with(0x05, 0).into_bytes()].concat()));
            }
            (AlwaysUvMissingParameter, _) if self.keys.is_some() && reply == [Status::PuatRequired as u8] => {
                let always_uv = self.token.policy().ok()?.always_uv();
                return always_uv.then(|| Answer::Instead(vec![Status::MissingParameter as u8]));
            }
            _ => return None,
        };
        Some(Answer::Damaged(damage))
    }

    fn ids(&self) -> impl Iterator<Item = &'a [u8]> {
        self.list.iter().filter_map(|&descriptor| id_of(descriptor))
    }

    fn is_over(&self, max_count: usize) -> bool {
        self.list.len() > max_count || self.ids().any(|id| id.len() > MAX_ID_LENGTH)
    }

    fn rp_hash(&self) -> Option<[u8; 32]> {
        let rp_id = match self.name {
            "makeCredential" => self.params.nested(0x02).and_then(|rp| rp.required("id")),
            _ => self.params.required(0x01),
        };
        rp_id.ok().map(rp_hash)
    }

    fn display_name(&self) -> Option<Option<&'a str>> {
        self.params.required::<Fields>(0x03).ok()?.optional("displayName").ok()
    }

    /// The list with an unknown id for each credential that was made over U2F, if it has any. A handle does
    /// not show where it was made, but the journal does.
    fn without_u2f(&self, policy: &Policy) -> Option<Value> {
        let (rp_hash, mut journal) = (self.rp_hash()?, self.token.journal().ok()?);
        journal.retain(|entry| entry.front == "u2f" && entry.operation == "enroll");
        let is_u2f = |id| {
            let key = policy.credential(id, &rp_hash).ok().map(|credential| credential.short_id());
            key.is_some() && journal.iter().any(|entry| entry.key == key)
        };
        let hide = |&descriptor: &&'a Value| match id_of(descriptor).is_some_and(is_u2f) {
            true => with_member(descriptor, "id".into(), Value::Bytes(vec![0])),
            false => descriptor.clone(),
        };
        self.ids().any(is_u2f).then(|| Value::Array(self.list.iter().map(hide).collect()))
    }

    fn with(&self, key: u8, value: Value) -> Reading {
        Reading::Takes(with_member(self.parameters, key.into(), value))
    }
}

fn id_of(descriptor: &Value) -> Option<&[u8]> {
    Fields::from_cbor(descriptor).ok()?.required("id").ok()
}

/// `map`, with `value` under `key`.
fn with_member(map: &Value, key: Value, value: Value) -> Value {
    let others = map.as_map().into_iter().flatten().filter(|(other, _)| *other != key);
    others.cloned().fold(Map::new(), |map, (key, value)| map.with(key, value)).with(key, value).into()
}
