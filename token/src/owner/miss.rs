//! Reads from the journal whether a fault has fired, and why not.

use std::fmt;

use crate::{Client, ClientLie, Fault, JournalEntry, When};

/// Why no verifier has seen a fault. As text it completes "the fault never fired: ".
#[doc(hidden)]
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Miss {
    /// The journal is empty.
    NoRequest,
    /// A login or a registration went on without it.
    Declined,
    /// The last request failed, for this reason.
    Failed(String),
    /// It is for logins, and there were only registrations. This is the same fault for those, if any.
    NoLogin(Option<Fault>),
    /// It is for registrations, and there were only logins. This is the same fault for those, if any.
    NoRegistration(Option<Fault>),
    /// Only silent probes suffered it.
    OnlyProbed,
    /// The token was asked for something else, such as its list of keys.
    NoCeremony,
    /// It is a server's lie.
    NoServer,
    /// Its ceremony took place, and did not draw it.
    NotDrawn,
    /// It is the device's, and no reply carried it. This is why one could not, if the device has said.
    NoReply(Option<String>),
}

impl Miss {
    /// `None` if `fault` has fired in `journal`.
    pub fn of(fault: &Fault, journal: &[JournalEntry]) -> Option<Self> {
        let name = fault.to_string();
        let has_fired = |(at, entry): (usize, &JournalEntry)| {
            entry.faults.contains(&name) && went_out(fault, entry, &journal[at + 1..])
        };
        if journal.iter().enumerate().any(has_fired) {
            return None;
        }
        if fault.device_lie().is_some() {
            let is_own = |it: &&JournalEntry| it.is_ok() && it.not_fired.contains(&name);
            return Some(Self::NoReply(journal.iter().filter(is_own).find_map(|it| it.reason.clone())));
        }
        if fault.kind().told_by == [Client::Server] {
            return Some(Self::NoServer);
        }
        let Some(last) = journal.last() else { return Some(Self::NoRequest) };
        let any = |operation: &str| journal.iter().any(|entry| entry.operation == operation);
        let (logs_in, registers) = (any("sign") || any("login"), any("enroll"));
        let declines =
            |entry: &JournalEntry| entry.is_ok() && is_ceremony(entry) && entry.not_fired.contains(&name);
        // A client may go on after the refusal that says why.
        let refusal = journal.iter().rfind(|entry| !entry.is_ok() && entry.not_fired.contains(&name));
        Some(if journal.iter().any(declines) {
            Self::Declined
        } else if let Some(reason) = &refusal.unwrap_or(last).reason {
            Self::Failed(reason.clone())
        } else if journal.iter().any(|entry| entry.operation == "probe" && entry.faults.contains(&name)) {
            Self::OnlyProbed
        } else {
            match (fault.when(), logs_in, registers) {
                (_, false, false) => Self::NoCeremony,
                (When::Login, false, true) => Self::NoLogin(fault.at(When::Registration)),
                (When::Registration, true, false) => Self::NoRegistration(fault.at(When::Login)),
                _ => Self::NotDrawn,
            }
        })
    }
}

fn is_ceremony(entry: &JournalEntry) -> bool {
    matches!(entry.operation.as_str(), "sign" | "enroll" | "probe")
}

/// Whether the other side saw what `entry` journals as fired. It sees nothing of a probe, or of a lie
/// that a client meant to tell before the key refused to sign.
fn went_out(fault: &Fault, entry: &JournalEntry, later: &[JournalEntry]) -> bool {
    // `pg connect` may find only after the signature that its damage changes nothing, and takes it back.
    let next_login = later.iter().find(|next| next.operation == "login" && next.pid == entry.pid);
    if fault.damage().is_some() && next_login.is_some_and(|it| it.not_fired.contains(&fault.to_string())) {
        return false;
    }
    match entry.operation.as_str() {
        "probe" => !entry.is_ok(),
        "login" if !fault.client_lie().is_some_and(ClientLie::is_unsigned) => {
            let mut own = later.iter().filter(|next| next.client == entry.client);
            let next = own.find(|next| matches!(next.operation.as_str(), "sign" | "login"));
            let Some(signature) = next.filter(|next| next.operation == "sign") else {
                // The server refused the offer before it asked for a signature.
                return true;
            };
            // ssh goes on to its other keys, for which the provider sees the lie and refuses.
            let is_for_other_key =
                entry.client == Some(Client::Ssh) && signature.not_fired.contains(&fault.to_string());
            signature.is_ok() || is_for_other_key
        }
        _ => true,
    }
}

impl fmt::Display for Miss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NONE_APPLIES: &str = "no request was one that it applies to";
        match self {
            Self::NoRequest => write!(f, "the token got no request"),
            Self::Declined => {
                write!(f, "it could not apply to the key or the request, or a later fault overruled it")
            }
            Self::Failed(reason) => write!(f, "the last request failed: {reason}"),
            Self::NoLogin(other) | Self::NoRegistration(other) => {
                let (own, seen) = match self {
                    Self::NoLogin(_) => (When::Login, When::Registration),
                    _ => (When::Registration, When::Login),
                };
                write!(f, "{NONE_APPLIES}: it is for {own}s, and the token saw only {seen}s")?;
                other.iter().try_for_each(|other| write!(f, "; for those, write {other}"))
            }
            Self::OnlyProbed => write!(f, "only a silent probe suffered it, which no server sees"),
            Self::NoCeremony => write!(f, "{NONE_APPLIES}: the token saw no login or registration"),
            Self::NoReply(Some(why)) => f.write_str(why),
            Self::NoReply(None) => write!(f, "the USB device got no command that it applies to"),
            Self::NoServer => {
                write!(
                    f,
                    "no `pg serve` or `pg sandbox` on this token came to the point of a login that it changes"
                )
            }
            Self::NotDrawn => write!(f, "{NONE_APPLIES}"),
        }
    }
}
