//! The untyped packets with which a client opens a connection.

use tokio::io::{AsyncRead, AsyncReadExt};

use super::{WireError, check_size};

/// PostgreSQL cuts a name after this many bytes.
pub(crate) const NAME_LIMIT: usize = 63;
/// PostgreSQL's own limit on a start-up packet.
const PACKET_LIMIT: usize = 10_000;

const CANCEL_CODE: u32 = 1234 << 16 | 5678;
const SSL_CODE: u32 = 1234 << 16 | 5679;
const GSS_CODE: u32 = 1234 << 16 | 5680;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Opening {
    SslRequest,
    GssRequest,
    /// The whole packet. Its key has 4 bytes in protocol 3.0, and up to 256 in 3.2.
    Cancel(Vec<u8>),
    Startup(Startup),
}

/// A start-up packet whose layout PostgreSQL reads exactly as we do.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Startup {
    packet: Vec<u8>,
    entries: Vec<(Vec<u8>, Vec<u8>)>,
}

/// Why a start-up packet does not name one role beyond doubt.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RoleError {
    #[error("the start-up packet names no user")]
    Missing,
    #[error("the start-up packet has more than one user entry")]
    Repeated,
    #[error("the user name is longer than {NAME_LIMIT} bytes, where PostgreSQL would cut it")]
    TooLong,
    #[error("the user name is not UTF-8")]
    Encoding,
}

/// What a login is for, as `pg_hba.conf` sees it. Logical replication is for a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destination<'a> {
    Database(&'a [u8]),
    Replication,
}

/// Why a start-up packet does not name one destination beyond doubt.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DestinationError {
    #[error("the start-up packet has more than one {0} entry")]
    Repeated(&'static str),
    #[error("the database name is longer than {NAME_LIMIT} bytes, where PostgreSQL would cut it")]
    TooLong,
    #[error("the start-up packet's replication entry is neither a boolean nor \"database\"")]
    Replication,
}

impl Opening {
    pub const SSL_REQUEST: [u8; 8] = (8 << 32 | SSL_CODE as u64).to_be_bytes();

    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> Result<Self, WireError> {
        let announced = stream.read_u32().await?;
        let length = announced as usize;
        check_size("start-up packet", length, 8, PACKET_LIMIT)?;
        let code = stream.read_u32().await?;
        match code {
            SSL_CODE | GSS_CODE => check_size("request for encryption", length, 8, 8)?,
            CANCEL_CODE => check_size("cancel request", length, 16, 12 + 256)?,
            _ if code >> 16 != 3 => return Err(WireError::Version(code)),
            _ => {}
        }
        let mut packet = [announced.to_be_bytes(), code.to_be_bytes()].concat();
        packet.resize(length, 0);
        stream.read_exact(&mut packet[8..]).await?;
        Ok(match code {
            SSL_CODE => Self::SslRequest,
            GSS_CODE => Self::GssRequest,
            CANCEL_CODE => Self::Cancel(packet),
            _ => Self::Startup(Startup { entries: entries(&packet[8..]).ok_or(WireError::Layout)?, packet }),
        })
    }
}

impl Startup {
    pub fn packet(&self) -> &[u8] {
        &self.packet
    }

    /// The role that PostgreSQL will log in, if it is sure to be the name as written.
    pub fn role(&self) -> Result<&str, RoleError> {
        match self.values("user")[..] {
            [] | [[]] => Err(RoleError::Missing),
            [name] if name.len() > NAME_LIMIT => Err(RoleError::TooLong),
            [name] => str::from_utf8(name).map_err(|_| RoleError::Encoding),
            _ => Err(RoleError::Repeated),
        }
    }

    /// Where PostgreSQL will take the login, if that is sure.
    pub fn destination(&self) -> Result<Destination<'_>, DestinationError> {
        let single = |name| match self.values(name)[..] {
            [] => Ok(None),
            [value] => Ok(Some(value)),
            _ => Err(DestinationError::Repeated(name)),
        };
        let is_physical = match single("replication")? {
            None | Some(b"database") => false,
            Some(value) => boolean(value).ok_or(DestinationError::Replication)?,
        };
        match single("database")?.filter(|name| !name.is_empty()).or(single("user")?).unwrap_or_default() {
            _ if is_physical => Ok(Destination::Replication),
            name if name.len() > NAME_LIMIT => Err(DestinationError::TooLong),
            name => Ok(Destination::Database(name)),
        }
    }

    /// A name for messages, even where [`Self::role`] has none.
    pub fn claimed_user(&self) -> String {
        let name = self.values("user").pop().unwrap_or_default();
        String::from_utf8_lossy(name).chars().take(4 * NAME_LIMIT).collect()
    }

    fn values(&self, wanted: &str) -> Vec<&[u8]> {
        self.entries
            .iter()
            .filter(|(name, _)| name == wanted.as_bytes())
            .map(|(_, value)| &value[..])
            .collect()
    }
}

/// PostgreSQL takes any start of these words that is the start of only one.
fn boolean(value: &[u8]) -> Option<bool> {
    let value = value.to_ascii_lowercase();
    let starts = |words: [&str; 4]| words.iter().any(|word| word.as_bytes().starts_with(&value));
    let (yes, no) = (starts(["true", "yes", "on", "1"]), starts(["false", "no", "off", "0"]));
    (yes != no).then_some(yes)
}

/// The names and values. `None` unless they end exactly at the last byte.
fn entries(mut bytes: &[u8]) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut entries = Vec::new();
    loop {
        let name = take_string(&mut bytes)?;
        if name.is_empty() {
            return bytes.is_empty().then_some(entries);
        }
        entries.push((name.to_vec(), take_string(&mut bytes)?.to_vec()));
    }
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (string, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == 0)?);
    *bytes = &rest[1..];
    Some(string)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    use super::*;
    use crate::vectors::{block_on, seeded};

    const V3: u32 = 3 << 16;

    fn packet(code: u32, body: &[u8]) -> Vec<u8> {
        [&(body.len() as u32 + 8).to_be_bytes(), &code.to_be_bytes(), body].concat()
    }

    fn read(mut bytes: &[u8]) -> Result<Opening, WireError> {
        block_on(Opening::read(&mut bytes))
    }

    fn role(body: &[u8]) -> Result<String, RoleError> {
        let Ok(Opening::Startup(startup)) = read(&packet(V3, body)) else { panic!("no start-up packet") };
        startup.role().map(str::to_owned)
    }

    #[test]
    fn a_role_in_doubt_is_refused() {
        let named = |name: &str| role(format!("user\0{name}\0\0").as_bytes());
        assert_eq!(named(&"a".repeat(63)), Ok("a".repeat(63)));
        assert_eq!(named(&"é".repeat(32)), Err(RoleError::TooLong));
        assert_eq!(named(""), Err(RoleError::Missing));
        assert_eq!(role(b"user\0a\0user\0b\0\0"), Err(RoleError::Repeated));
        assert_eq!(role(b"user\0\xff\0\0"), Err(RoleError::Encoding));
    }

    #[test]
    fn entries_after_the_terminator_are_refused() {
        assert!(matches!(read(&packet(V3, b"user\0a\0\0user\0b\0\0")), Err(WireError::Layout)));
    }

    #[test]
    fn a_cancel_key_may_have_either_protocols_size() {
        for key in [4, 32, 256] {
            let bytes = packet(CANCEL_CODE, &vec![1; 4 + key]);
            assert_eq!(read(&bytes).unwrap(), Opening::Cancel(bytes));
        }
        assert!(matches!(read(&packet(CANCEL_CODE, &[1; 261])), Err(WireError::Size { .. })));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_role_is_the_only_user_entry(
            entries in vec(("user|USER|database|options", "user|[a-z]{1,8}"), 0..5), minor in 0..3_u32,
        ) {
            let body: String = entries.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
            let bytes = packet(V3 | minor, format!("{body}\0").as_bytes());
            let Ok(Opening::Startup(startup)) = read(&bytes) else { panic!("no start-up packet") };
            let users: Vec<_> = entries.iter().filter(|(name, _)| name == "user").collect();
            prop_assert_eq!(startup.role().ok(), (users.len() == 1).then(|| users[0].1.as_str()));
            prop_assert_eq!(startup.packet(), bytes);
        }

        #[test]
        fn what_is_accepted_is_pairs_and_a_terminator(body in vec(select(&b"\0ab"[..]), 0..10)) {
            let strings: Vec<_> = body.split(|&byte| byte == 0).collect();
            let well_formed = match &strings[..] {
                [pairs @ .., [], []] => {
                    pairs.len() % 2 == 0 && pairs.iter().step_by(2).all(|name| !name.is_empty())
                }
                _ => false,
            };
            prop_assert_eq!(read(&packet(V3, &body)).is_ok(), well_formed);
        }

        #[test]
        fn a_cut_packet_reads_as_closed(cut: Index) {
            let bytes = packet(V3, b"user\0tester\0\0");
            prop_assert!(matches!(read(&bytes[..cut.index(bytes.len())]), Err(WireError::Closed)));
        }

        #[test]
        fn an_oversized_packet_is_refused_from_its_length_alone(length in 10_001..=u32::MAX) {
            let refused = matches!(read(&length.to_be_bytes()), Err(WireError::Size { .. }));
            prop_assert!(refused);
        }
    }
}
