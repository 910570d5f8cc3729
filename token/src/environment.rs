//! The variables that lead a process to its token, and to the folders where it may write.

use std::env;
use std::ffi::OsString;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};

use crate::{Error, Fault, Profile, Result};

/// Names the token's folder.
pub const HOME: &str = "SK_SOFT_HOME";
/// Lists the faults of a process tree.
pub const FAULTS: &str = "SK_SOFT_FAULTS";
/// Names the file that describes to the provider the login that `sk-soft ssh` is making.
pub const LOGIN: &str = "SK_SOFT_LOGIN";
/// Names the file that counts the hops of a command's SSH logins.
#[doc(hidden)]
pub const HOPS: &str = "SK_SOFT_HOPS";
/// Names the log of the server that `check` tests, which shows its crashes.
#[doc(hidden)]
pub const SERVER_LOG: &str = "SK_SOFT_SERVER_LOG";
/// Names the profile of the token that first use creates.
pub const PROFILE: &str = "SK_SOFT_PROFILE";
/// Seeds the token that first use creates.
pub const SEED: &str = "SK_SOFT_SEED";

/// The token's folder: `$SK_SOFT_HOME`, else `$XDG_STATE_HOME/sk-soft`, else `~/.local/state/sk-soft`.
pub fn home() -> Result<PathBuf> {
    match value(HOME) {
        Some(home) => Ok(home.into()),
        None => Ok(xdg_folder("XDG_STATE_HOME", ".local/state").ok_or(Error::NoHome)?.join("sk-soft")),
    }
}

/// An XDG base folder: the one in `variable` if that is absolute, else `fallback` in the user's home.
pub fn xdg_folder(variable: &str, fallback: &str) -> Option<PathBuf> {
    let named = value(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    named.or_else(|| Some(env::home_dir()?.join(fallback)))
}

/// The real path of `$TMPDIR` if that `suits` the caller, else `/tmp`.
pub fn temp_folder(suits: impl FnOnce(&Path) -> bool) -> PathBuf {
    env::temp_dir().canonicalize().ok().filter(|folder| suits(folder)).unwrap_or_else(|| "/tmp".into())
}

/// Whether every user can read this file, or cross this folder.
pub fn is_open_to_all(path: &Path) -> bool {
    let is_open = |status: Metadata| status.mode() & if status.is_dir() { 0o001 } else { 0o004 } != 0;
    path.ancestors().all(|step| step.metadata().is_ok_and(is_open))
}

/// The faults in `$SK_SOFT_FAULTS`.
pub fn faults() -> Result<Vec<Fault>> {
    parse_faults(&value(FAULTS).unwrap_or_default().to_string_lossy())
}

/// The faults in `list`, which is some process's `$SK_SOFT_FAULTS`.
pub fn parse_faults(list: &str) -> Result<Vec<Fault>> {
    Fault::parse_list(list).map_err(|cause| Error::BadFault(format!("{FAULTS}: {cause}")))
}

/// The file in `$SK_SOFT_LOGIN`.
pub fn login_file() -> Option<PathBuf> {
    value(LOGIN).map(PathBuf::from)
}

/// The file in `$SK_SOFT_HOPS`, unless its command has ended and left a daemon.
#[doc(hidden)]
pub fn hops_file() -> Option<PathBuf> {
    value(HOPS).map(PathBuf::from).filter(|path| path.is_file())
}

/// The seed in `$SK_SOFT_SEED`.
pub fn seed() -> Option<Vec<u8>> {
    value(SEED).map(OsString::into_encoded_bytes)
}

/// The profile in `$SK_SOFT_PROFILE`, else the default.
pub fn profile() -> Result<Profile> {
    let named = value(PROFILE).map(|name| name.to_string_lossy().parse()).transpose();
    named.map(Option::unwrap_or_default).map_err(|cause| Error::Invalid(format!("{PROFILE}: {cause}")))
}

/// The variables that make OpenSSH and libpq use the token in `home` through `provider`.
pub fn client_variables<'a>(home: &'a Path, provider: &'a Path) -> [(&'static str, &'a Path); 3] {
    [(HOME, home), ("SSH_SK_PROVIDER", provider), ("PGFIDO2PROVIDER", provider)]
}

/// An empty variable counts as unset, which is how CI systems pass a missing value.
fn value(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}
