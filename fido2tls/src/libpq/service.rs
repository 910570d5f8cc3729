//! Service files.

use std::path::{Path, PathBuf};
use std::{env, fs};

use super::keyword::{Keyword, Purpose};

/// libpq has one of these built in: Debian's, Red Hat's, or that of a build from source.
const SYSTEM_FOLDERS: [&str; 4] =
    ["/etc/postgresql-common", "/etc/sysconfig/pgsql", "/etc", "/usr/local/pgsql/etc"];

type Entry = Vec<(&'static Keyword, String)>;

/// The user's own file: the `named` one, or the default if that exists.
pub(super) fn own_file(named: Option<&str>) -> Option<PathBuf> {
    let default = || Some(env::home_dir()?.join(".pg_service.conf")).filter(|path| path.exists());
    named.map(PathBuf::from).or_else(default)
}

/// The lines of `service`, from the user's own file or else the system's.
pub(super) fn find(service: &str, own_file: Option<PathBuf>) -> Result<Entry, String> {
    let folders = env::var_os("PGSYSCONFDIR")
        .map_or_else(|| SYSTEM_FOLDERS.map(PathBuf::from).into(), |folder| vec![PathBuf::from(folder)]);
    let system = folders.iter().map(|folder| folder.join("pg_service.conf")).find(|path| path.exists());
    let found = own_file.iter().chain(&system).find_map(|path| read(path, service).transpose());
    found.unwrap_or_else(|| Err(format!("definition of service {service:?} not found")))
}

fn read(path: &Path, service: &str) -> Result<Option<Entry>, String> {
    let bytes = fs::read(path).map_err(|cause| format!("cannot read the service file {path:?}: {cause}"))?;
    let heading = format!("[{service}]");
    let mut lines = (1..).zip(bytes.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii));
    if !lines.any(|(_, line)| line.starts_with(heading.as_bytes())) {
        return Ok(None);
    }
    lines
        .take_while(|(_, line)| !line.starts_with(b"["))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with(b"#"))
        .map(|(number, line)| {
            setting(line).map_err(|why| format!("service file {path:?}, line {number}: {why}"))
        })
        .collect::<Result<_, _>>()
        .map(Some)
}

fn setting(line: &[u8]) -> Result<(&'static Keyword, String), &'static str> {
    if line.starts_with(b"ldap") {
        return Err("LDAP lookups are not supported");
    }
    let line = str::from_utf8(line).map_err(|_| "it is not UTF-8")?;
    match line.split_once('=').and_then(|(name, value)| Some((Keyword::named(name)?, value.to_owned()))) {
        Some((keyword, _)) if keyword.purpose == Purpose::Lookup => Err("a service cannot name another"),
        setting => setting.ok_or("expected one of libpq's keywords, then = with no space before it"),
    }
}
