//! A throw-away token for tests in Rust.

use std::ffi::OsString;
use std::ops::Deref;
use std::os::unix::ffi::OsStringExt as _;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{Error, Profile, Result, Token, environment};

/// A seeded [`Token`] in a temporary folder, which goes when this is dropped.
///
/// It changes nothing in the test's own process, so tests that each have one run in parallel.
///
/// ```
/// use std::process::Command;
/// use sk_soft_token::{Fault, KeyOptions, StoredFault, TestToken};
///
/// let token = TestToken::new("my test")?.with_provider("/usr/lib/sk-soft/libsk_soft.so");
/// let key = token.add_key(KeyOptions::default())?;
/// assert!(key.openssh_public_key()?.starts_with("sk-ecdsa-sha2-nistp256@openssh.com "));
///
/// // The second signature, and no other, will lack user presence.
/// token.add_fault(StoredFault::from("no-up".parse::<Fault>()?).after(1).times(1))?;
///
/// let mut client = Command::new("sh");
/// client.args(["-c", r#"grep -q no-up "$SK_SOFT_HOME/faults.json""#]);
/// assert!(token.configure(&mut client)?.status()?.success());
///
/// let journal = token.journal()?;
/// assert_eq!(journal[0].operation, "enroll");
/// assert_eq!(journal[0].key, Some(key.short_id()));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// `sk_soft_cli::test_token` makes one that brings its own provider, and shows it with OpenSSH.
#[derive(Debug)]
pub struct TestToken {
    token: Token,
    provider: Option<PathBuf>,
    _folder: TempDir,
}

impl TestToken {
    /// Makes an empty token. The same seed and calls give the same keys and signatures.
    pub fn new(seed: impl AsRef<[u8]>) -> Result<Self> {
        Self::with_profile(seed, Profile::default())
    }

    /// As [`new`](Self::new), for another kind of key.
    pub fn with_profile(seed: impl AsRef<[u8]>, profile: Profile) -> Result<Self> {
        let folder =
            TempDir::with_prefix("sk-soft-").map_err(Error::io("make a folder in", &std::env::temp_dir()))?;
        let token = Token::at(folder.path()).with_seed(Some(seed.as_ref().to_vec())).with_profile(profile);
        token.init(None, false)?;
        Ok(Self { token, provider: None, _folder: folder })
    }

    /// Names `libsk_soft.so`. Without this, the `sk-soft` command on `PATH` is asked for it.
    #[must_use]
    pub fn with_provider(self, provider: impl Into<PathBuf>) -> Self {
        Self { provider: Some(provider.into()), ..self }
    }

    /// Gives `command` the variables that lead OpenSSH and libpq to this token, and keeps the
    /// caller's own `SK_SOFT_FAULTS` from it.
    pub fn configure<'a>(&self, command: &'a mut Command) -> Result<&'a mut Command> {
        let provider = self.provider.clone().map_or_else(installed_provider, Ok)?;
        Ok(command
            .env_remove(environment::FAULTS)
            .envs(environment::client_variables(self.home(), &provider)))
    }
}

impl Deref for TestToken {
    type Target = Token;

    fn deref(&self) -> &Token {
        &self.token
    }
}

fn installed_provider() -> Result<PathBuf> {
    let output = Command::new("sk-soft").arg("provider").stderr(Stdio::inherit()).output();
    let output = output.map_err(Error::io("ask for the provider by running", Path::new("sk-soft")))?;
    match output.stdout.strip_suffix(b"\n") {
        Some(path) if output.status.success() => Ok(OsString::from_vec(path.to_vec()).into()),
        _ => Err(Error::Invalid(format!("`sk-soft provider` failed: {}", output.status))),
    }
}
