//! Reads the lines of a `pg_hba.conf`, and refuses any that could not be enforced as written.

use std::net::IpAddr;

use ipnet::IpNet;

use super::words::{self, Field, Word};
use super::{Access, Database, Line, Method, Origin, Role};

pub(super) fn lines(text: &str, has_authority: bool) -> Result<Vec<Line>, String> {
    let mut lines = Vec::new();
    for (number, text) in words::joined_lines(text) {
        let read = || match words::fields(&text)? {
            fields if fields.is_empty() => Ok(None),
            fields => line(number, Fields(fields.into_iter()), has_authority).map(Some),
        };
        lines.extend(read().map_err(|cause| format!("line {number}: {cause}"))?);
    }
    if lines.is_empty() { Err("it has no rule, so nobody could log in".into()) } else { Ok(lines) }
}

fn line(number: usize, mut fields: Fields, has_authority: bool) -> Result<Line, String> {
    let kind = fields.single("connection type")?.text;
    let tls = match &*kind {
        "local" | "host" | "hostnogssenc" => None,
        "hostssl" => Some(true),
        "hostnossl" => Some(false),
        _ => return Err(format!("{kind:?} is not supported; start with local, host, hostssl or hostnossl")),
    };
    let databases = fields.list("database")?.into_iter().map(database).collect::<Result<_, _>>()?;
    let roles = fields.list("user")?.into_iter().map(role).collect::<Result<_, _>>()?;
    let origin =
        if kind == "local" { Origin::Local } else { Origin::Host { tls, network: network(&mut fields)? } };
    let method = fields.single("method")?.text;
    let access = match &*method {
        "fido2tls" | "cert" if tls != Some(true) => {
            return Err(format!("{method} works only on a hostssl line"));
        }
        "cert" if !has_authority => {
            return Err("cert needs the certificate of a CA; give it with --ca".into());
        }
        "fido2tls" => Some(Access::Key(Method::Fido2Tls)),
        "fido2" => Some(Access::Key(Method::Fido2)),
        "cert" => Some(Access::Certificate),
        "trust" => Some(Access::Trust),
        "reject" => None,
        _ => {
            return Err(format!(
                "the method {method:?} is not supported; use fido2tls, fido2, cert or reject, \
                 or trust to leave the login to PostgreSQL"
            ));
        }
    };
    // An option's value may be a password.
    match fields.0.flatten().next().as_ref().and_then(|option| option.text.split('=').next()) {
        Some(option) => Err(format!("the option {option:?} is not supported, nor is any other")),
        None => Ok(Line { number, access, origin, databases, roles }),
    }
}

struct Fields(std::vec::IntoIter<Field>);

impl Fields {
    fn list(&mut self, what: &str) -> Result<Field, String> {
        self.0.next().ok_or_else(|| format!("the line ends before its {what}"))
    }

    fn single(&mut self, what: &str) -> Result<Word, String> {
        let [word] = self.list(what)?.try_into().map_err(|_| format!("there is more than one {what}"))?;
        Ok(word)
    }
}

fn database(word: Word) -> Result<Database, String> {
    Ok(match word.keyword() {
        Some("all") => Database::All,
        Some("sameuser") => Database::SameUser,
        Some("samerole" | "samegroup") => Database::SameRole,
        Some("replication") => Database::Replication,
        _ => Database::Named(name(word)?),
    })
}

fn role(word: Word) -> Result<Role, String> {
    Ok(match word.keyword() {
        Some("all") => Role::All,
        Some(group) if group.starts_with('+') => Role::MemberOf(group[1..].to_owned()),
        _ => Role::Named(name(word)?),
    })
}

fn name(Word { text, quoted }: Word) -> Result<String, String> {
    if text.starts_with('/') {
        Err(format!("{text:?} is a regular expression, which is not supported"))
    } else if text.starts_with('@') && !quoted {
        Err(format!("{text:?} names a file of names, which is not supported"))
    } else {
        Ok(text)
    }
}

fn network(fields: &mut Fields) -> Result<Option<IpNet>, String> {
    let word = fields.single("address")?;
    if word.keyword() == Some("all") {
        return Ok(None);
    }
    let text = word.text;
    let (address, length) = text.split_once('/').map_or((&*text, None), |(ip, length)| (ip, Some(length)));
    let address: IpAddr = address.parse().map_err(|_| {
        format!("the address {text:?} is not supported; use all, or an IP address with its mask")
    })?;
    let network = match length {
        Some(length) => length.parse().ok().and_then(|length| IpNet::new(address, length).ok()),
        None => (fields.single("mask")?.text.parse::<IpAddr>().ok())
            .filter(|mask| mask.is_ipv4() == address.is_ipv4())
            .and_then(|mask| IpNet::with_netmask(address, mask).ok()),
    };
    network.map(Some).ok_or_else(|| format!("the address {text:?} has no valid mask"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_supported_is_named_with_its_line() {
        for (text, cause) in [
            ("include other.conf", "\"include\" is not supported"),
            ("hostgssenc all all all trust", "\"hostgssenc\" is not supported"),
            ("host,local all all all trust", "more than one connection type"),
            ("host @names all all trust", "file of names"),
            ("host all \"/^a\" all trust", "regular expression"),
            ("host all \"a all trust", "quote is not closed"),
            ("host all all samenet trust", "\"samenet\" is not supported"),
            ("host all all localhost trust", "\"localhost\" is not supported"),
            ("host all all 127.0.0.1 trust", "no valid mask"),
            ("host all all 127.0.0.1/33 trust", "no valid mask"),
            ("host all all 127.0.0.1 255.0.255.0 trust", "no valid mask"),
            ("host all all ::1 255.0.0.0 trust", "no valid mask"),
            ("host all all all", "ends before its method"),
            ("host all all all md5", "\"md5\" is not supported"),
            ("local all all all trust", "\"all\" is not supported"),
            ("host all all all fido2tls", "only on a hostssl line"),
            ("hostssl all all all cert", "--ca"),
            ("hostssl all all all trust ldapbindpasswd=secret", "\"ldapbindpasswd\" is not supported"),
        ] {
            let message = lines(&format!("# first\nlocal all all trust\n{text}\n"), false).unwrap_err();
            assert!(message.starts_with("line 3: ") && message.contains(cause), "{message}");
        }
        assert!(lines("# nothing\n\n", false).unwrap_err().contains("no rule"));
    }
}
