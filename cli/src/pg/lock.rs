//! The file by which the `pg connect` processes of one token keep their logins in order.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use sk_soft_token::Token;

use crate::output;

const NAME: &str = "pg-login.lock";

/// Makes no file until there is a token: another provider needs none, and a folder is closed to other
/// users only if its token finds it empty.
pub fn open(token: &Token) -> Option<File> {
    if !token.exists() {
        return None;
    }
    let path = token.home().join(NAME);
    let warn = |cause: &io::Error| {
        output::message(format_args!(
            "pg connect: warning: cannot open {path:?}, so another process may overtake this login: {cause}"
        ));
    };
    open_or_create(&path, token.home()).inspect_err(warn).ok()
}

fn open_or_create(path: &Path, folder: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.append(true).mode(0o600).custom_flags(libc::O_NONBLOCK);
    let file = match options.clone().create_new(true).open(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return options.open(path),
        created => created?,
    };
    // Under sudo, this keeps the token's owner from being locked out. For anyone but root it fails.
    let _ = fs::metadata(folder).and_then(|owner| fchown(&file, Some(owner.uid()), Some(owner.gid())));
    Ok(file)
}
