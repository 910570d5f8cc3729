//! How damage is written: `VERB:PATH`, and for some verbs `=VALUE`.

/// The most that `cut` and `grow` take.
const MAX_COUNT: usize = 65536;

/// The paths at which one message holds another that is signed. Damage to those bytes is damage to the
/// inner message, so that the signature covers it.
const SIGNED: [(&str, &str); 3] = [
    ("credential.response.clientDataJSON", "clientData"),
    ("credential.response.authenticatorData", "authData"),
    ("attestationObject.authData", "authData"),
];

/// What to do to a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verb<'a> {
    /// Leave it out.
    Drop,
    /// Keep its type, and nothing in it.
    Empty,
    /// Keep what is in it, as another type.
    Retype,
    /// Take this many bytes, characters or members off its end.
    Cut(usize),
    /// Add this many.
    Grow(usize),
    /// Send it twice.
    Repeat,
    /// Give it this value: JSON, bytes as `h'00ff'`, or else text.
    Set(&'a str),
    /// The same, for a member that is not there. In an array, `-` names the one after the last.
    Add(&'a str),
}

/// One change to one message, such as `drop:clientData.challenge`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Damage<'a> {
    /// What is done.
    pub verb: Verb<'a>,
    /// The message's name, and then each member's name or index, with dots between.
    pub path: &'a str,
}

impl<'a> Damage<'a> {
    /// Reads what follows `damage=`.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (verb, rest) = text.split_once(':')?;
        let (path, value) = match rest.split_once('=') {
            Some((path, value)) => (path.trim(), Some(value.trim())),
            None => (rest.trim(), None),
        };
        let count = || value.unwrap_or("1").parse().ok().filter(|count| (1..=MAX_COUNT).contains(count));
        let verb = match (verb.trim().to_ascii_lowercase().as_str(), value) {
            ("drop", None) if path.contains('.') => Verb::Drop,
            ("empty", None) => Verb::Empty,
            ("retype", None) => Verb::Retype,
            ("cut", _) => Verb::Cut(count()?),
            ("grow", _) => Verb::Grow(count()?),
            ("repeat", None) => Verb::Repeat,
            ("set", Some(value)) => Verb::Set(value),
            ("add", Some(value)) if path.contains('.') => Verb::Add(value),
            _ => return None,
        };
        if path.split('.').any(str::is_empty) {
            return None;
        }
        let signed = SIGNED.iter().find(|(outer, _)| *outer == path && verb.changes_bytes());
        Some(Self { verb, path: signed.map_or(path, |(_, inner)| inner) })
    }

    /// The first name of the path.
    pub fn message(&self) -> &'a str {
        self.path.split_once('.').map_or(self.path, |(message, _)| message)
    }

    /// Whether it acts on a whole message, once that is encoded.
    pub fn is_to_encoding(&self) -> bool {
        !self.path.contains('.') && (self.verb.changes_bytes() || self.verb == Verb::Repeat)
    }
}

impl Verb<'_> {
    /// Whether it turns bytes into other bytes.
    fn changes_bytes(self) -> bool {
        match self {
            Self::Empty | Self::Cut(_) | Self::Grow(_) => true,
            Self::Set(value) => hex_digits(value).is_some(),
            Self::Drop | Self::Retype | Self::Repeat | Self::Add(_) => false,
        }
    }
}

/// What is inside `h'...'`, which is how CBOR's diagnostic notation writes bytes (RFC 8949, section 8).
pub(super) fn hex_digits(value: &str) -> Option<&str> {
    value.strip_prefix("h'")?.strip_suffix('\'')
}
