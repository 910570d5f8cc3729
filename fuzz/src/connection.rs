//! Connection strings and URLs, service files, and the addresses of `--listen` and `--upstream`.

use std::fs;
use std::sync::LazyLock;

use fido2tls::client::Target;
use fido2tls::{Address, Error, Settings, Upstream};
use tempfile::NamedTempFile;

use crate::judge;

/// Only ASCII is put beside it, so a message can have it from nowhere else.
const SECRET: &str = "\u{1f511}\u{1f92b}";
const FILES: [&str; 6] = ["sslcert", "sslkey", "sslrootcert", "sslcrl", "sslcrldir", "sslkeylogfile"];

static SERVICES: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

pub fn run(input: &[u8]) {
    fs::write(SERVICES.path(), input).unwrap();
    let service = format!("service=a servicefile={}", quoted(SERVICES.path().to_str().unwrap()));
    match service.parse().and_then(Settings::or_defaults) {
        Ok(settings) => judge_settings(&settings),
        Err(error) => judge::assert_one_line(&error),
    }

    // Neither an argument nor a variable can hold a zero.
    let Some(text) = str::from_utf8(input).ok().filter(|text| !text.contains('\0')) else { return };
    match text.parse() {
        Ok(settings) => judge_settings(&settings),
        Err(error) => judge::assert_one_line(&error),
    }
    if let Ok(address) = text.parse::<Address>() {
        let printed = address.to_string();
        assert_eq!(printed.parse::<Address>().unwrap().port(), address.port(), "{printed}");
    }
    if text.is_ascii() {
        for text in [format!("password={SECRET} {text}"), format!("postgresql://u:{SECRET}@{text}")] {
            let target = text.parse().and_then(|settings| Target::new(&settings));
            target.err().into_iter().for_each(assert_discreet);
        }
        judge_upstream(&format!("password={SECRET} {text}"));
    }
}

/// Settings must mean the same when they are written out in either form.
fn judge_settings(settings: &Settings) {
    let pairs = |settings: &Settings| -> Vec<_> {
        settings.written().map(|(keyword, value)| (keyword.name, value.to_owned())).collect()
    };
    let written = pairs(settings);
    let words: Vec<_> = written.iter().map(|(name, value)| format!("{name} = {}", quoted(value))).collect();
    assert_eq!(pairs(&words.join(" ").parse().unwrap()), written);
    if written.iter().all(|(_, value)| !value.contains('\0')) {
        let escaped = |value: &str| value.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
        let query: Vec<_> =
            written.iter().map(|(name, value)| format!("{name}={}", escaped(value))).collect();
        assert_eq!(pairs(&format!("postgresql://?{}", query.join("&")).parse().unwrap()), written);
    }
    match Target::new(settings) {
        Ok(target) => {
            assert!(target.servers().count() > 0);
            assert!(target.servers().all(|(name, port)| !name.is_empty() && port != 0));
            assert_ne!(settings.get("channel_binding"), Some("require"), "a demand was ignored");
        }
        Err(error) => judge::assert_one_line(&error),
    }
}

/// An upstream reads the files that it names, so one that names any is left out.
fn judge_upstream(text: &str) {
    let Ok(settings) = text.parse::<Settings>() else { return };
    if FILES.iter().all(|keyword| settings.get(keyword).is_none()) {
        match text.parse::<Upstream>() {
            Ok(upstream) => assert!(!upstream.address().host().is_empty() && upstream.address().port() != 0),
            Err(error) => assert_discreet(error),
        }
    }
}

fn assert_discreet(error: Error) {
    judge::assert_one_line(&error);
    assert!(!error.to_string().contains(SECRET), "the secret is in: {error}");
}

fn quoted(value: &str) -> String {
    format!("'{}'", value.replace('\\', "\\\\").replace('\'', "\\'"))
}
