//! A password file in which the server's lines stand for the relay too.

use std::fs;
use std::os::unix::fs::MetadataExt as _;

use fido2tls::client::Target;
use fido2tls::{Address, Settings};

/// Where libpq has its sockets by default, on Debian and from source. Its file calls them `localhost`.
const USUAL_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// The file for a command whose own settings are `ambient`, unless there is no password to put in it.
pub fn compose(settings: &Settings, ambient: &Settings, target: &Target, relay: &Address) -> Option<Vec<u8>> {
    let (file, own_file) = (read(settings), read(ambient));
    let password = settings.written().find(|(keyword, text)| keyword.name == "password" && !text.is_empty());
    let password = password.map(|(_, text)| format!("*:*:{}", escape(text)).into_bytes());
    // The client does not learn which host it has reached, so none may get a password of another's.
    let lines =
        target.servers().map(|(host, port)| lines_for(&file, host, port)).reduce(|mut shared, next| {
            shared.retain(|line| next.contains(line));
            shared
        });
    let lines: Vec<_> = password.as_deref().into_iter().chain(lines.unwrap_or_default()).collect();
    if lines.is_empty() && own_file.is_empty() {
        return None;
    }
    let place = format!("{}:{}:", escape(relay.host()), relay.port());
    // The empty password ends the search before a line that matches the relay but not the server.
    let lines = lines.into_iter().chain([&b"*:*:"[..]]).flat_map(|line| [place.as_bytes(), line, b"\n"]);
    Some(lines.chain([&own_file[..]]).flatten().copied().collect())
}

/// libpq ignores a file that others can reach, and warns of it.
fn read(settings: &Settings) -> Vec<u8> {
    let is_private = |file: fs::Metadata| file.is_file() && file.mode() & 0o077 == 0;
    let path = settings.file("passfile", ".pgpass").filter(|path| fs::metadata(path).is_ok_and(is_private));
    path.and_then(|path| fs::read(path).ok()).unwrap_or_default()
}

/// The database, user and password of each line for this server.
fn lines_for<'a>(file: &'a [u8], host: &str, port: u16) -> Vec<&'a [u8]> {
    let alias = if USUAL_FOLDERS.contains(&host) { "localhost" } else { host };
    let lines = file.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
    lines
        .filter_map(|line| after(after(line, host).or_else(|| after(line, alias))?, &port.to_string()))
        .collect()
}

/// What follows the first field, if that matches `value`.
fn after<'a>(mut line: &'a [u8], value: &str) -> Option<&'a [u8]> {
    if let Some(rest) = line.strip_prefix(b"*:") {
        return Some(rest);
    }
    // As in libpq, the colons of an IPv6 address match with or without a backslash.
    for byte in value.bytes() {
        line = line.strip_prefix(b"\\").unwrap_or(line).strip_prefix(&[byte])?;
    }
    line.strip_prefix(b":")
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace(':', "\\:")
}
