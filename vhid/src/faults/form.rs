//! A reply as a tree whose members have names, and back.

use sk_soft_token::damage::cbor::{canonical, cose_labels, labelled, named};
use sk_soft_token::damage::{Draft, Tree};

use super::name::Name;
use crate::cbor;
use crate::hid::packet::command;

/// The members of each CTAP2 reply, from key 1 on (CTAP 2.2, section 6).
fn member_names(name: Name) -> &'static str {
    match name.family {
        "getInfo" => {
            "versions extensions aaguid options maxMsgSize pinUvAuthProtocols maxCredentialCountInList \
             maxCredentialIdLength transports algorithms maxSerializedLargeBlobArray forcePINChange minPINLength \
             firmwareVersion maxCredBlobLength maxRPIDsForSetMinPINLength preferredPlatformUvAttempts uvModality \
             certifications remainingDiscoverableCredentials vendorPrototypeConfigCommands"
        }
        "makeCredential" => "fmt authData attStmt epAtt largeBlobKey unsignedExtensionOutputs",
        "getAssertion" | "probe" | "getNextAssertion" => {
            "credential authData signature user numberOfCredentials userSelected largeBlobKey \
             unsignedExtensionOutputs"
        }
        "clientPin" => "keyAgreement pinUvAuthToken pinRetries powerCycleState uvRetries",
        "credentialManagement" => {
            "existingResidentCredentialsCount maxPossibleRemainingResidentCredentialsCount rp rpIDHash totalRPs \
             user credentialID publicKey totalCredentials credProtect largeBlobKey"
        }
        "largeBlobs" => "config",
        _ => "",
    }
}

/// The members that are COSE keys.
const KEYS: [&str; 2] = ["keyAgreement", "publicKey"];

type Labels = Vec<(i8, &'static str)>;

/// How a reply is encoded.
pub enum Form {
    /// The map that follows CTAP2's status, and the labels of the COSE key in it.
    Cbor { labels: Labels, key_labels: Labels },
    /// Byte strings, one after another.
    Flat,
}

impl Form {
    /// Takes an honest reply apart. A refusal has no members.
    pub fn read(name: Name, command: u8, payload: &[u8]) -> Option<(Self, Draft)> {
        let (form, tree, bytes) = match (command, payload) {
            (command::CBOR, [0, data @ ..]) => {
                let map =
                    if data.is_empty() { Tree::Map(Vec::new()) } else { ciborium::from_reader(data).ok()? };
                let labels = Labels::from_iter((1..).zip(member_names(name).split_whitespace()));
                let (mut tree, mut key_labels) = (named(&map, &labels), Labels::new());
                for key in keys(&mut tree) {
                    key_labels = cose_labels(key);
                    *key = named(key, &key_labels);
                }
                (Self::Cbor { labels, key_labels }, tree, data)
            }
            (command::CBOR | command::ERROR, _) | (command::MSG, [_, _]) => return None,
            _ => (Self::Flat, split(name, payload)?, payload),
        };
        Some((form, Draft { tree, bytes: bytes.to_vec() }))
    }

    /// A new member goes where canonical CBOR has it.
    pub fn encode(&self, tree: &Tree) -> Result<Vec<u8>, String> {
        match self {
            Self::Cbor { labels, key_labels } => {
                let mut tree = tree.clone();
                keys(&mut tree).for_each(|key| *key = labelled(key, key_labels));
                Ok(cbor::encode(&canonical(&labelled(&tree, labels))))
            }
            Self::Flat => join(tree),
        }
    }

    /// The whole reply around the encoded `bytes`.
    pub fn payload(&self, bytes: Vec<u8>) -> Vec<u8> {
        match self {
            Self::Cbor { .. } => [vec![0], bytes].concat(),
            Self::Flat => bytes,
        }
    }
}

fn keys(reply: &mut Tree) -> impl Iterator<Item = &mut Tree> {
    let members = reply.as_map_mut().into_iter().flatten();
    members.filter(|(name, _)| name.as_text().is_some_and(|name| KEYS.contains(&name))).map(|(_, key)| key)
}

/// CTAP 2.1, section 11.2.9.1.3, and U2F Raw Message Formats, sections 4.3, 5.4 and 6.2.
fn split(name: Name, payload: &[u8]) -> Option<Tree> {
    // Each member's length. One of them takes what the others leave.
    const REST: usize = 0;
    let members = match name.own {
        "init" => vec![("nonce", 8), ("channel", 4), ("protocol", 1), ("version", 3), ("capabilities", 1)],
        "u2fVersion" => vec![("version", REST), ("status", 2)],
        "u2fAuthenticate" => vec![("userPresence", 1), ("counter", 4), ("signature", REST), ("status", 2)],
        "u2fRegister" => {
            let handle = usize::from(*payload.get(66)?);
            // The token's certificates have a length of two bytes, after two others.
            let [_, _, high, low] = *payload.get(67 + handle..)?.first_chunk()?;
            vec![
                ("reserved", 1),
                ("publicKey", 65),
                ("keyHandleLength", 1),
                ("keyHandle", handle),
                ("certificate", 4 + usize::from(u16::from_be_bytes([high, low]))),
                ("signature", REST),
                ("status", 2),
            ]
        }
        _ => return Some(payload.into()),
    };
    let spare = payload.len().checked_sub(members.iter().map(|(_, len)| len).sum())?;
    let mut rest = payload;
    let take = |(name, len): (&str, usize)| {
        Some((name.into(), rest.split_off(..if len == REST { spare } else { len })?.into()))
    };
    members.into_iter().map(take).collect::<Option<_>>().map(Tree::Map)
}

fn join(tree: &Tree) -> Result<Vec<u8>, String> {
    match tree {
        Tree::Bytes(bytes) => Ok(bytes.clone()),
        Tree::Map(members) => {
            Ok(members.iter().map(|(_, it)| join(it)).collect::<Result<Vec<_>, _>>()?.concat())
        }
        _ => Err("this reply holds only bytes, such as h'00ff'".into()),
    }
}
