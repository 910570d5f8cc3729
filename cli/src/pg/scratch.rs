//! A private temporary folder that does not outlive this process, even after `kill -9`.

use std::fs::Permissions;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use sk_soft_token::environment::{is_open_to_all, temp_folder};
use tempfile::TempDir;

/// Leaves room, within the 107 bytes of a socket's path, for our folder and the socket's name.
const PARENT_LIMIT: usize = 64;

/// Waits for its input to end, as it does once we and everyone with a [`Scratch::tether`] are dead.
const JANITOR: &str = r#"while read -r _; do :; done; rm -rf -- "$1""#;

pub struct Scratch {
    folder: TempDir,
    janitor: Child,
}

impl Scratch {
    /// Makes the folder in `$TMPDIR` if a socket can live there, else in `/tmp`. One that is
    /// `for_another_user` must also have parents which that user can cross.
    pub fn new(for_another_user: bool) -> Result<Self> {
        let parent =
            temp_folder(|parent| suits_a_socket(parent) && (!for_another_user || is_open_to_all(parent)));
        let folder = tempfile::Builder::new()
            .prefix("sk-soft-pg-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in(&parent)
            .with_context(|| format!("cannot make a temporary folder in {parent:?}"))?;
        let janitor = Command::new("/bin/sh")
            .args(["-c", JANITOR, "sk-soft-janitor"])
            .arg(folder.path())
            .env("PATH", "/usr/bin:/bin")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .context("cannot start /bin/sh")?;
        Ok(Self { folder, janitor })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// An output that leads nowhere. If we are killed, the folder stays until a program that has it
    /// has ended: a PostgreSQL that loses its files aborts, and leaves its shared memory behind.
    pub fn tether(&self) -> Result<OwnedFd> {
        let input = self.janitor.stdin.as_ref().context("the janitor has no input")?;
        Ok(input.as_fd().try_clone_to_owned()?)
    }

    /// The path as a value for `PGHOST`. It needs no quoting in a URL or in PostgreSQL's settings.
    pub fn host(&self) -> String {
        self.path().to_string_lossy().into_owned()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // `folder` removes itself next, so the janitor has nothing to do.
        let _ = self.janitor.kill();
        let _ = self.janitor.wait();
    }
}

fn suits_a_socket(parent: &Path) -> bool {
    let bytes = parent.as_os_str().as_encoded_bytes();
    bytes.len() <= PARENT_LIMIT
        && bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte))
}
