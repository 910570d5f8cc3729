//! What a call returns, before it is copied into C's memory. The provider's own faults act here.

use sk_api::abi;
use sk_soft_token::provider::{Answer, Change, Member};
use sk_soft_token::{Assertion, CoseAlgorithm, Credential, Registration, Request, cbor};

use crate::failure::Failure;
use crate::manner::Listed;

/// What a grown buffer is filled with. Unlike zeros, it ends no string and shows where it overflows.
const FILLER: u8 = b'A';

/// The structs that a call returns: one, or for a listing any number.
#[derive(Default)]
pub struct Response {
    pub items: Vec<Item>,
    /// Whether the caller gets a null pointer in their place.
    pub is_null: bool,
    pub starts_with_null: bool,
}

/// The fields of any of `sk-api.h`'s structs.
#[derive(Default)]
pub struct Item {
    pub algorithm: u32,
    pub flags: u8,
    pub counter: u32,
    parts: Vec<Part>,
}

/// A buffer. One that is empty by nature is left out, and goes to C as null.
pub struct Part {
    member: Member,
    pub bytes: Vec<u8>,
    pub is_null: bool,
}

impl Response {
    /// With the lies of `request` in it.
    pub fn new(items: Vec<Item>, request: &mut Request) -> Result<Self, Failure> {
        let mut response = Self { items, ..Self::default() };
        request.tell_in_response(&mut |answer| response.tell(answer))?;
        Ok(response)
    }

    /// Whether that has changed anything.
    fn tell(&mut self, answer: Answer) -> bool {
        let has_items = !self.items.is_empty();
        match answer {
            // The call has failed with it before it came here.
            Answer::Error(_) => return false,
            Answer::Null => self.is_null = true,
            Answer::Empty => self.items.clear(),
            Answer::NullKey => {
                self.starts_with_null = true;
                return true;
            }
            Answer::Buffer(member, change) => {
                let mut has_changed = false;
                for part in self.items.iter_mut().flat_map(|item| &mut item.parts) {
                    if part.member == member {
                        part.change(change);
                        has_changed = true;
                    }
                }
                return has_changed;
            }
        }
        has_items
    }
}

impl Item {
    pub fn enrolled(made: &Registration, flags: u8) -> Self {
        Self::key(&made.credential, flags)
            .with(Member::Signature, made.signature.as_deref().unwrap_or_default())
            .with(Member::AttestationCert, made.certificate.as_deref().unwrap_or_default())
            .with(Member::Authdata, &cbor::encode(&made.auth_data.as_slice().into()))
    }

    pub fn signed(assertion: &Assertion) -> Self {
        let (r, s) = assertion.signature_parts();
        let item = Self { flags: assertion.flags, counter: assertion.counter, ..Self::default() };
        item.with(Member::SigR, &r).with(Member::SigS, &s)
    }

    /// `None` if the key is not resident.
    pub fn listed(Listed { credential, verify_required }: &Listed) -> Option<Result<Self, Failure>> {
        let account = credential.account()?;
        let algorithm = match credential.cose_algorithm() {
            CoseAlgorithm::Es256 => abi::ECDSA,
            CoseAlgorithm::Ed25519 => abi::ED25519,
            _ => return Some(Err(Failure::Refused("OpenSSH has no number for the key's algorithm"))),
        };
        let flags = if *verify_required { abi::USER_VERIFICATION } else { 0 };
        let item = Self { algorithm, ..Self::key(credential, flags) };
        Some(Ok(item
            .with(Member::Application, account.application.as_bytes())
            .with(Member::UserId, &account.user.id)))
    }

    pub fn part(&self, member: Member) -> Option<&Part> {
        self.parts.iter().find(|part| part.member == member)
    }

    fn key(credential: &Credential, flags: u8) -> Self {
        let item = Self { flags, ..Self::default() };
        item.with(Member::PublicKey, &credential.public_key_bytes()).with(Member::KeyHandle, credential.id())
    }

    fn with(mut self, member: Member, bytes: &[u8]) -> Self {
        if !bytes.is_empty() {
            self.parts.push(Part { member, bytes: bytes.to_vec(), is_null: false });
        }
        self
    }
}

impl Part {
    fn change(&mut self, change: Change) {
        match change {
            Change::Null => self.is_null = true,
            Change::Empty => self.bytes.clear(),
            Change::By(count) => {
                self.bytes.resize(self.bytes.len().saturating_add_signed(count as isize), FILLER);
            }
        }
    }
}
