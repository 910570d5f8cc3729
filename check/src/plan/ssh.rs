//! What an honest run shows of its SSH logins.

use sk_soft_token::{JournalEntry, SshLogin};

#[derive(Debug, Clone, Copy, Default)]
pub struct SshBaseline {
    /// How many signatures it takes to get in. The refusal of one hides the others.
    pub signatures: u32,
    /// Whether each has a hop of its own, at which a fault can aim.
    pub can_aim: bool,
    /// Whether each is by a certificate.
    pub has_certificate: bool,
    /// Whether each of those demands user verification.
    pub requires_uv: bool,
    /// Whether the last is through the agent.
    pub is_by_agent: bool,
    /// Whether each client is known to offer the server whichever keys the agent lists.
    pub offers_every_key: bool,
    /// Whether each is by OpenSSH's ssh, through the agent.
    pub is_by_openssh: bool,
}

impl SshBaseline {
    pub fn of(journal: &[JournalEntry]) -> Self {
        // A device is given only a hash, so there the application must tell.
        let is_on_device = |entry: &JournalEntry| {
            matches!(&*entry.front, "ctap2" | "u2f")
                && entry.application.as_ref().is_none_or(|it| it.starts_with("ssh:"))
                && entry.flags.is_some_and(|flags| flags & sk_soft_token::flags::UP != 0)
        };
        let signed = || journal.iter().filter(|entry| entry.operation == "sign" && entry.is_ok());
        let login = |entry: &JournalEntry| entry.ssh.or(is_on_device(entry).then(SshLogin::default));
        let logins: Vec<_> = signed().filter_map(login).collect();
        let all = |test: fn(&SshLogin) -> bool| !logins.is_empty() && logins.iter().all(test);
        Self {
            signatures: logins.len() as u32,
            can_aim: signed().zip(1..).all(|(entry, hop)| entry.ssh.is_some_and(|it| it.hop == Some(hop))),
            has_certificate: all(|login| login.certificate),
            requires_uv: all(|login| login.verify_required),
            is_by_agent: signed().next_back().is_some_and(|entry| entry.front == "agent"),
            offers_every_key: all(|login| login.offers_every_key),
            is_by_openssh: all(|login| login.openssh),
        }
    }
}
