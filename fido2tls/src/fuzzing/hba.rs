//! The hba file, and the logins that its lines let in.

use std::net::SocketAddr;
use std::sync::LazyLock;

use crate::Identity;
use crate::net::Peer;
use crate::server::hba::{Access, Login};
use crate::server::{Hba, Method};
use crate::wire::Destination;

static AUTHORITY: LazyLock<Vec<u8>> =
    LazyLock::new(|| Identity::carrying(None).unwrap().certificate().to_pem().unwrap());

/// Panics if `input` is read wrongly.
pub fn run(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    judge_name(text);
    // Reading a certificate takes longer than all the rest.
    let authority = text.contains("cert").then(|| &AUTHORITY[..]).filter(|_| text.len() % 2 == 0);
    match Hba::parse(text, authority) {
        Ok(hba) => judge_rules(&hba, text, authority),
        Err(error) => {
            let message = error.to_string();
            let line = message.strip_prefix("line ").and_then(|rest| rest.split(':').next()?.parse().ok());
            let is_placed = line.is_some_and(|line: usize| (1..=text.lines().count()).contains(&line));
            assert!(is_placed || message.contains("no rule"), "{message}");
            assert!(!message.contains(char::is_control), "{message:?}");
        }
    }
}

fn judge_rules(hba: &Hba, text: &str, authority: Option<&[u8]>) {
    // Comments change no verdict, and a last line catches only what fell through.
    let padded = Hba::parse(&format!("# \"\n\n{text}\n\nhost all all all reject"), authority).unwrap();
    let peers = ["127.0.0.1:1", "10.1.2.3:1", "[::1]:1", "[::ffff:127.0.0.1]:1"];
    let peers = peers.map(|text| Peer::Tcp(text.parse::<SocketAddr>().unwrap()));
    let destinations = [Destination::Database(b"a"), Destination::Database(b"b"), Destination::Replication];
    for (peer, tls) in peers.into_iter().chain([Peer::Local(None)]).flat_map(|it| [(it, false), (it, true)]) {
        for destination in destinations {
            let (login, groups) = (Login { peer, tls, role: "a", destination }, [b"b".to_vec()]);
            let verdict = |hba: &Hba| hba.find(&login, &groups).map(|line| (line.number, line.access));
            let Some((number, access)) = verdict(hba) else {
                assert_eq!(verdict(&padded).and_then(|(_, access)| access), None);
                continue;
            };
            assert_eq!(verdict(&padded), Some((number + 2, access)));
            let needs_tls = matches!(access, Some(Access::Key(Method::Fido2Tls) | Access::Certificate));
            assert!(!needs_tls || tls && matches!(peer, Peer::Tcp(_)), "{login}");
            assert!(hba.needs_groups() || hba.find(&login, &[]).map(|line| line.number) == Some(number));
        }
    }
}

/// In quotes, any name on one line is that name and no keyword.
fn judge_name(name: &str) {
    if name.contains('\n') || name.starts_with('/') {
        return;
    }
    let quoted = name.replace('"', "\"\"");
    let hba = Hba::parse(&format!("local \"{quoted}\" \"{quoted}\" trust"), None).unwrap();
    let admits = |role: &str, database: &str| {
        let destination = Destination::Database(database.as_bytes());
        hba.find(&Login { peer: Peer::Local(None), tls: false, role, destination }, &[]).is_some()
    };
    let other = format!("{name}x");
    assert!(admits(name, name) && !admits(&other, name) && !admits(name, &other));
}
