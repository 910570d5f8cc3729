//! The lies of the provider itself, in what its C functions return. This is internal: only sk-soft's own
//! crates use it.

/// The most that a buffer can be cut or grown by.
const MAX_CHANGE: i32 = 1 << 20;

/// One wrong answer by one function.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ProviderLie {
    /// The function.
    pub call: Call,
    /// What it returns.
    pub answer: Answer,
}

/// A function of OpenSSH's `sk-api.h`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Call {
    /// `sk_enroll`.
    Enroll,
    /// `sk_sign`.
    Sign,
    /// `sk_load_resident_keys`.
    List,
}

/// What a function returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Answer {
    /// This result, and no response.
    Error(i32),
    /// Success, and a null response. A listing keeps its count.
    Null,
    /// A listing of no keys.
    Empty,
    /// A listing that starts with a null pointer.
    NullKey,
    /// A response with one buffer changed; in a listing, that of each key.
    Buffer(Member, Change),
}

/// A buffer of a response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "each is the field of that name in `sk-api.h`")]
pub enum Member {
    SigR,
    SigS,
    PublicKey,
    KeyHandle,
    Signature,
    AttestationCert,
    Authdata,
    Application,
    UserId,
}

/// What becomes of a buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// Its pointer is null, and its length stays.
    Null,
    /// Its length is 0, and its pointer is not null.
    Empty,
    /// It has so many bytes more, or fewer.
    By(i32),
}

impl ProviderLie {
    pub(super) fn parse(call: Call, text: &str) -> Option<Self> {
        let answer = match (text.split_once(':'), text) {
            (Some((member, change)), _) => Answer::Buffer(call.member(member)?, Change::parse(change)?),
            (None, "null") => Answer::Null,
            (None, "empty") if call == Call::List => Answer::Empty,
            (None, "null-key") if call == Call::List => Answer::NullKey,
            (None, code) => Answer::Error(code.parse().ok().filter(|&code| code != 0)?),
        };
        Some(Self { call, answer })
    }

    pub(crate) fn is_error(self) -> bool {
        matches!(self.answer, Answer::Error(_))
    }

    /// One answer can show two lies only if they change different buffers.
    pub(super) fn contradicts(self, other: Self) -> bool {
        let are_apart =
            matches!((self.answer, other.answer), (Answer::Buffer(a, _), Answer::Buffer(b, _)) if a != b);
        self.call == other.call && !are_apart
    }
}

impl Call {
    fn member(self, name: &str) -> Option<Member> {
        Some(match (self, name) {
            (Self::Sign, "r") => Member::SigR,
            (Self::Sign, "s") => Member::SigS,
            (Self::Enroll | Self::List, "public-key") => Member::PublicKey,
            (Self::Enroll | Self::List, "key-handle") => Member::KeyHandle,
            (Self::Enroll, "signature") => Member::Signature,
            (Self::Enroll, "certificate") => Member::AttestationCert,
            (Self::Enroll, "authdata") => Member::Authdata,
            (Self::List, "application") => Member::Application,
            (Self::List, "user-id") => Member::UserId,
            _ => return None,
        })
    }
}

impl Change {
    fn parse(text: &str) -> Option<Self> {
        match text {
            "null" => Some(Self::Null),
            "empty" => Some(Self::Empty),
            _ if text.starts_with(['+', '-']) => text
                .parse()
                .ok()
                .filter(|by| *by != 0 && (-MAX_CHANGE..=MAX_CHANGE).contains(by))
                .map(Self::By),
            _ => None,
        }
    }
}
