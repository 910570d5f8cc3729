//! Every reason the token can refuse. The fronts map these to their own, poorer, codes.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The version of the token format that this release writes.
pub const FORMAT: u64 = 1;

/// The result of a token call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a token call failed. Each message is one line, and holds no PIN or secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No variable says where the token is.
    #[error("cannot tell where the token is: set SK_SOFT_HOME (XDG_STATE_HOME and HOME are unset too)")]
    NoHome,
    /// The operating system refused.
    #[error("cannot {action} {path:?}: {cause}{}", way_out(action, cause))]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file of the token does not hold what it should. It was left as it is.
    #[error("the token is damaged: {path:?}: {}; mend it, {}", printable(.cause), gentlest_mend(.path))]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A later release wrote this token. It was left as it is.
    #[error(
        "the token {home:?} has format {found}, newer than format {FORMAT} of this sk-soft: upgrade sk-soft"
    )]
    NewerFormat {
        /// The token's folder.
        home: PathBuf,
        /// Its format version.
        found: u64,
    },
    /// The folder already holds a token.
    #[error("a token already exists in {0:?}; `sk-soft init --force` replaces it and its keys")]
    TokenExists(PathBuf),
    /// Another process kept the token's lock.
    #[error("another process has kept the token {0:?} locked for {1:?}; is it stopped?")]
    Locked(PathBuf, Duration),
    /// Someone else holds the [`FaultLease`](crate::FaultLease).
    #[error("a running `sk-soft check` controls the faults of the token {0:?}")]
    Leased(PathBuf),
    /// A value from the caller is not acceptable. The text names it and says why.
    #[error("{}", printable(.0))]
    Invalid(String),
    /// A fault is misspelt or has a bad value. The text lists the right ones.
    #[error("{0}")]
    BadFault(String),
    /// The key handle is not one that this token can use. The text says why.
    #[error("unknown key handle: {0}")]
    UnknownCredential(&'static str),
    /// The key handle belongs to this token, but to another application.
    #[error("the key handle was made for another application")]
    WrongApplication,
    /// A resident key has the same application and user id.
    #[error("a resident key for application {0:?} and this user already exists")]
    CredentialExists(String),
    /// The token's profile lacks what was asked for. The text says what.
    #[error("{0}")]
    Unsupported(String),
    /// The token's profile lacks the algorithm. The text names both.
    #[error("{0}")]
    UnsupportedAlgorithm(String),
    /// The token holds as many resident keys as it has room for.
    #[error("the token is full: it holds {0} resident keys")]
    KeyStoreFull(usize),
    /// The counter cannot go higher.
    #[error("the signature counter is at its limit of {}; lower it with `sk-soft counter N`", u32::MAX)]
    CounterExhausted,
    /// The token has a PIN, and the request came without it.
    #[error("the token has a PIN, and this request needs it")]
    PinRequired,
    /// The token has no PIN to compare with.
    #[error("the token has no PIN")]
    PinNotSet,
    /// The PIN is wrong, and some tries are left.
    #[error("wrong PIN; tries left: {retries}")]
    WrongPin {
        /// The tries that are left, at least 1.
        retries: u8,
    },
    /// No tries are left.
    #[error("the PIN is blocked after too many wrong tries; `sk-soft pin unblock` restores them")]
    PinBlocked,
    /// A new PIN is too short or too long. The text gives the limits.
    #[error("{0}")]
    PinPolicy(String),
    /// The `uv-failed` fault fired, and some tries are left.
    #[error("built-in verification did not match (fault uv-failed); tries left: {retries}")]
    UvFailed {
        /// The tries that are left, at least 1.
        retries: u8,
    },
    /// Built-in verification has no tries left, or the PIN behind it is blocked.
    #[error("built-in verification is blocked; the right PIN or `sk-soft pin unblock` restores it")]
    UvBlocked,
    /// The `touch-denied` fault fired.
    #[error("the touch was denied (fault touch-denied)")]
    TouchDenied,
    /// A touch fault let the wait run out.
    #[error("timed out waiting for a touch")]
    TouchTimeout,
    /// The `unplugged` fault fired.
    #[error("the token is unplugged (fault unplugged)")]
    Unplugged,
    /// The `error=N` fault fired: a provider code if negative, a CTAP status if positive.
    #[error("failing on request (fault error={0})")]
    Injected(i32),
    /// A fault cannot be shown in this login, and an honest signature would pass for it.
    #[error("the fault {fault} cannot be told: {why}")]
    Untold {
        /// The fault.
        fault: String,
        /// What stands in its way.
        why: String,
    },
}

/// For a token in a home that is read-only, as many a container's is. Other files are only read or run.
fn way_out(action: &str, cause: &io::Error) -> &'static str {
    let is_closed = matches!(cause.kind(), ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem);
    let writes = matches!(action, "open the token folder" | "write");
    if is_closed && writes { "; set SK_SOFT_HOME to a writable folder" } else { "" }
}

/// The way out that loses least, for each file that docs/reference/token-format.md lists.
fn gentlest_mend(path: &Path) -> &'static str {
    let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    match (name(path).as_str(), path.parent().map(name).as_deref()) {
        ("token.json", _) => "restore it from a copy, or lose every key with `sk-soft init --force`",
        ("state.json", _) => {
            r#"or write {"counter": N, "keys_made": M} in it, no lower than they were, which keeps the keys"#
        }
        ("faults.json", _) => "or remove the stored faults with `sk-soft fault clear`, which keeps the keys",
        ("large-blob.json", _) => "or remove that file, which loses the large blobs and keeps the keys",
        (held, _) if held.starts_with("held-") => "or remove that file, which keeps the keys",
        (_, Some("keys" | "ids")) => "or remove that file, which loses that one key",
        _ => "or lose every key with `sk-soft init --force`",
    }
}

impl Error {
    /// For `map_err`: says what was being done, and to which file.
    pub(crate) fn io<'a>(action: &'static str, path: &'a Path) -> impl FnOnce(io::Error) -> Self + 'a {
        move |cause| Self::Io { action, path: path.to_owned(), cause }
    }

    /// Says that `fault` cannot be shown, and why.
    pub fn untold(fault: impl ToString, why: impl ToString) -> Self {
        Self::Untold { fault: fault.to_string(), why: why.to_string() }
    }

    pub(crate) fn damaged(path: &Path, cause: impl ToString) -> Self {
        Self::Damaged { path: path.to_owned(), cause: cause.to_string() }
    }
}

/// Users' text, with its control characters spelt out so that it cannot forge a line.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_debug().collect() } else { String::from(c) }).collect()
}
