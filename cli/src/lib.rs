//! The provider library that the `sk-soft` command carries, for Rust tests that install nothing.
//!
//! Depend on this package with `default-features = false` and start from [`test_token`].

use std::fs::{self, Permissions};
use std::io::{self, Write as _};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};

pub use sk_soft_token as token;

use token::TestToken;

const NAME: &str = "libsk_soft.so";
static LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libsk_soft.so"));

/// A temporary, seeded token that comes with its provider.
///
/// ```
/// use std::process::Command;
/// use sk_soft_cli::token::{Fault, KeyOptions};
///
/// let token = sk_soft_cli::test_token("my test")?;
/// let key = token.add_key(KeyOptions::default())?;
/// token.add_fault("no-up".parse::<Fault>()?)?;
///
/// // The client under test. Here OpenSSH fetches the key and signs a file with it.
/// let folder = tempfile::tempdir()?;
/// let script = "ssh-keygen -K -N '' && echo hello >note && ssh-keygen -Y sign -n file -f id_ecdsa_sk_rk note";
/// let mut client = Command::new("sh");
/// client.args(["-c", script]).current_dir(&folder);
/// // Answers OpenSSH's question for a PIN with an empty one.
/// client.env("SSH_ASKPASS", "true").env("SSH_ASKPASS_REQUIRE", "force");
/// assert!(token.configure(&mut client)?.status()?.success());
///
/// let signed = token.journal()?.pop().expect("a request");
/// assert_eq!(signed.key, Some(key.short_id()));
/// assert_eq!(signed.faults, ["no-up"]);
/// assert_eq!(signed.flags, Some(0));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn test_token(seed: impl AsRef<[u8]>) -> io::Result<TestToken> {
    Ok(TestToken::new(seed).map_err(io::Error::other)?.with_provider(provider_path()?))
}

/// The real, absolute path of this release's `libsk_soft.so`.
///
/// A package puts it in `lib/sk-soft` beside the command's `bin`, where ssh-agent accepts it.
/// Otherwise it is written, once, to the user's cache folder.
pub fn provider_path() -> io::Result<PathBuf> {
    if let Some(installed) = installed().filter(|path| is_ours(path)) {
        return installed.canonicalize();
    }
    let cache = token::environment::xdg_folder("XDG_CACHE_HOME", ".cache")
        .ok_or_else(|| io::Error::other("there is no cache folder for the provider: set XDG_CACHE_HOME"))?;
    // Each build has its own folder, so an upgrade never changes a library under a running host.
    let folder = cache.join("sk-soft").join(env!("PROVIDER_DIGEST"));
    let path = folder.join(NAME);
    if !is_ours(&path) {
        write(&folder, &path).map_err(|cause| {
            let advice = "set XDG_CACHE_HOME to a writable folder";
            io::Error::new(cause.kind(), format!("cannot write the provider to {path:?}: {cause}; {advice}"))
        })?;
    }
    path.canonicalize()
}

fn installed() -> Option<PathBuf> {
    Some(std::env::current_exe().ok()?.parent()?.parent()?.join("lib/sk-soft").join(NAME))
}

fn is_ours(path: &Path) -> bool {
    fs::read(path).is_ok_and(|bytes| bytes == LIBRARY)
}

fn write(folder: &Path, path: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(LIBRARY)?;
    file.as_file().set_permissions(Permissions::from_mode(0o755))?;
    file.persist(path)?;
    Ok(())
}
