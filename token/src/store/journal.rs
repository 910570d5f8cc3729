//! The journal: a line of JSON for each request, in two files of bounded size.

use std::fs;
use std::io::{self, Read as _, Seek as _, SeekFrom, Write as _};
use std::os::unix::fs::{FileExt as _, MetadataExt as _};
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::{Locked, files};
use crate::{Client, CoseAlgorithm, Error, Result};

const CURRENT: &str = "journal.jsonl";
const PREVIOUS: &str = "journal.1.jsonl";
/// At this size the current file takes the previous one's place.
const ROTATE_LEN: u64 = 2 * 1024 * 1024;
const MAX_TEXT_LEN: usize = 512;
const OK: &str = "ok";

/// What the token was asked, and what it did.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JournalEntry {
    /// When, in RFC 3339 and UTC.
    pub time: String,
    /// The process that held the token: the provider's host, or the device.
    pub pid: u32,
    /// `provider`, `ctap2`, `u2f`, `webauthn`, `agent`, `owner`, or `client` or `server` for a lie that it tells.
    pub front: String,
    /// `sign`, `probe`, `enroll`, `list`, a client's `login`, or another command of the device.
    pub operation: String,
    /// The application, if the request named one.
    pub application: Option<String>,
    /// The key's [short id](crate::Credential::short_id), if the request got that far.
    pub key: Option<String>,
    /// The flags that were signed.
    pub flags: Option<u8>,
    /// The counter that was reported.
    pub counter: Option<u32>,
    /// The faults that fired.
    pub faults: Vec<String>,
    /// The faults that were active and did not fire.
    pub not_fired: Vec<String>,
    /// `ok` or `failed`.
    pub result: String,
    /// Why the request failed.
    pub reason: Option<String>,
    /// The client, if it is one of sk-soft's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<Client>,
    /// Whether a lie was asked to sign the very data of the last honest assertion.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub same_data: bool,
    /// What a passkey server's options asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asked: Option<Asked>,
    /// The algorithm of the passkey that answered them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub algorithm: Option<CoseAlgorithm>,
    /// Set if the data was that of an SSH login.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ssh: Option<SshLogin>,
}

/// As much of an SSH login as decides which lies it can show.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SshLogin {
    /// Which of its command's servers it is for, if those are counted.
    pub hop: Option<u32>,
    /// Whether it is by a certificate.
    pub certificate: bool,
    /// Whether that certificate demands user verification.
    pub verify_required: bool,
    /// Whether the agent knows its client for OpenSSH's ssh.
    pub openssh: bool,
    /// Whether that is set to offer the server whichever keys the agent lists.
    pub offers_every_key: bool,
}

/// As much of a WebAuthn ceremony as decides which lies it can show.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Asked {
    /// The true origin.
    pub origin: String,
    /// The bytes in the challenge.
    pub challenge_length: usize,
    /// Whether user verification is required.
    pub verification_required: bool,
    /// Whether a login has an allow list.
    pub allow_list: bool,
    /// Whether a registration is to be attested.
    pub attestation: bool,
    /// Those of a registration's algorithms that sk-soft knows.
    pub algorithms: Vec<CoseAlgorithm>,
    /// Whether the page is in a frame under another origin.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cross_origin: bool,
}

impl Asked {
    /// What both ceremonies have.
    pub fn new(origin: &str, challenge: &[u8], verification_required: bool) -> Self {
        let origin = origin[..origin.floor_char_boundary(MAX_TEXT_LEN)].to_owned();
        Self { origin, challenge_length: challenge.len(), verification_required, ..Self::default() }
    }
}

impl JournalEntry {
    /// The operation of a client whose server has answered a lie only by closing the connection.
    #[doc(hidden)]
    pub const NO_ANSWER: &str = "no-answer";

    /// Whether the request succeeded, honestly or not.
    pub fn is_ok(&self) -> bool {
        self.result == OK
    }

    pub(crate) fn new(front: &str, operation: &str) -> Self {
        Self { front: front.into(), operation: operation.into(), result: OK.into(), ..Self::default() }
    }

    pub(crate) fn set_failure(&mut self, reason: &str) {
        self.result = "failed".into();
        self.reason = Some(reason.into());
    }
}

/// A place in the journal.
#[derive(Debug, Clone, Copy, Default)]
pub struct JournalMark {
    inode: u64,
    offset: u64,
}

/// Adds the file to `bytes`. If the mark is in it, all that came before the mark is dropped.
fn read_since(path: &Path, mark: JournalMark, bytes: &mut Vec<u8>) -> io::Result<()> {
    let mut file = files::open(path, fs::File::options().read(true))?;
    if file.metadata()?.ino() == mark.inode {
        bytes.clear();
        file.seek(SeekFrom::Start(mark.offset))?;
    }
    file.read_to_end(bytes)?;
    bytes.push(b'\n');
    Ok(())
}

impl Locked<'_> {
    pub(crate) fn journal_mark(&self) -> Result<JournalMark> {
        let path = self.path(CURRENT);
        let metadata = files::optional(fs::metadata(&path)).map_err(Error::io("read", &path))?;
        Ok(metadata.map(|file| JournalMark { inode: file.ino(), offset: file.len() }).unwrap_or_default())
    }

    /// Gives up the lock before it parses.
    pub(crate) fn journal_since(self, mark: JournalMark) -> Result<Vec<JournalEntry>> {
        let mut bytes = Vec::new();
        for path in [PREVIOUS, CURRENT].map(|name| self.path(name)) {
            files::optional(read_since(&path, mark, &mut bytes)).map_err(Error::io("read", &path))?;
        }
        drop(self);
        // A writer that was killed may have left half a line.
        Ok(bytes.split(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok()).collect())
    }

    pub(crate) fn append_to_journal(&self, entry: &mut JournalEntry) -> Result<()> {
        entry.time = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
        entry.pid = std::process::id();
        for text in [&mut entry.application, &mut entry.reason].into_iter().flatten() {
            text.truncate(text.floor_char_boundary(MAX_TEXT_LEN));
        }
        let mut line = serde_json::to_vec(entry).expect("an entry is plain data");
        line.push(b'\n');
        let path = self.path(CURRENT);
        self.append(&path, line).map_err(Error::io("write", &path))
    }

    fn append(&self, path: &Path, mut line: Vec<u8>) -> io::Result<()> {
        let mut file = self.open_or_create(path)?;
        // Not `metadata`: once a file's times have been read, Linux stamps the next writes exactly,
        // which is slow.
        let len = file.seek(SeekFrom::End(0))?;
        if len >= ROTATE_LEN {
            fs::rename(path, self.path(PREVIOUS))?;
            return self.append(path, line);
        }
        let mut last = [b'\n'];
        if len > 0 {
            file.read_exact_at(&mut last, len - 1)?;
        }
        if last != [b'\n'] {
            line.insert(0, b'\n');
        }
        file.write_all(&line).inspect_err(|_| {
            // A full disk may have taken half the line.
            let _ = file.set_len(len);
        })
    }

    pub(crate) fn remove_journal(&self) -> Result<()> {
        [PREVIOUS, CURRENT].iter().try_for_each(|name| self.remove(&self.path(name)))
    }
}
