//! The two forms of a connection string. An error quotes nothing of it, as any piece may be a secret.

use percent_encoding::percent_decode_str;

type Pairs = Vec<(String, String)>;

/// The names and values, in the order in which they are written.
pub(super) fn parse(text: &str) -> Result<Pairs, &'static str> {
    let url = ["postgresql://", "postgres://"].iter().find_map(|scheme| text.trim().strip_prefix(scheme));
    url.map_or_else(|| words(text), self::url)
}

/// Whether it has the looks of either form. A path has not.
pub(super) fn is_connection_string(text: &str) -> bool {
    text.split_once('=').is_some_and(|(name, _)| !name.contains('/'))
        || text.starts_with("postgresql://")
        || text.starts_with("postgres://")
}

fn words(text: &str) -> Result<Pairs, &'static str> {
    let mut pairs = Pairs::new();
    let mut rest = text.trim_ascii_start();
    while !rest.is_empty() {
        let (name, value) = rest
            .split_once('=')
            .filter(|(name, _)| name.split_ascii_whitespace().count() == 1)
            .ok_or("expected postgresql://USER:PASSWORD@HOST:PORT/DATABASE or key=value pairs")?;
        let (value, after) = word(value.trim_ascii_start())?;
        pairs.push((name.trim_ascii_end().into(), value));
        rest = after.trim_ascii_start();
    }
    Ok(pairs)
}

/// A value, and what follows it.
fn word(text: &str) -> Result<(String, &str), &'static str> {
    let quoted = text.strip_prefix('\'');
    let mut letters = quoted.unwrap_or(text).chars();
    let mut value = String::new();
    loop {
        match (letters.next(), quoted.is_some()) {
            (Some('\\'), _) => value.extend(letters.next()),
            (None, true) => return Err("a quoted value has no end"),
            (Some('\''), true) | (None, false) => break,
            (Some(letter), false) if letter.is_ascii_whitespace() => break,
            (Some(letter), _) => value.push(letter),
        }
    }
    Ok((value, letters.as_str()))
}

fn url(text: &str) -> Result<Pairs, &'static str> {
    let (account, rest) =
        text.split_once('@').filter(|(account, _)| !account.contains('/')).unwrap_or(("", text));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(server).collect::<Result<_, _>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let mut pairs = Pairs::new();
    for (name, value) in
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)]
    {
        if !value.is_empty() {
            pairs.push((name.into(), decode(value)?));
        }
    }
    for parameter in query.split_terminator('&') {
        let (name, value) = parameter
            .split_once('=')
            .filter(|(_, value)| !value.contains('='))
            .ok_or("each parameter of a URL needs exactly one =; write any other as %3D")?;
        pairs.push(match (decode(name)?, decode(value)?) {
            // JDBC's spelling.
            (name, value) if name == "ssl" && value == "true" => ("sslmode".into(), "require".into()),
            pair => pair,
        });
    }
    Ok(pairs)
}

fn server(text: &str) -> Result<(&str, &str), &'static str> {
    let (host, port) = match text.strip_prefix('[') {
        _ if text.contains('@') && !text.starts_with('@') => {
            return Err("write @ in a user name or password as %40");
        }
        Some(rest) => rest
            .split_once(']')
            .filter(|(ip, _)| !ip.is_empty())
            .and_then(|(ip, rest)| Some((ip, if rest.is_empty() { rest } else { rest.strip_prefix(':')? })))
            .ok_or("write an IPv6 address as [ADDRESS] or [ADDRESS]:PORT")?,
        None => text.split_once(':').unwrap_or((text, "")),
    };
    // A password with a bare slash ends up here, and must not reach a message about the port.
    let is_number = decode(port)?.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then_some((host, port)).ok_or("the port is not a number; write / in a password as %2F")
}

fn decode(text: &str) -> Result<String, &'static str> {
    let text = text.trim_matches(' ');
    let is_escape = |rest: &str| {
        !rest.starts_with("00") && rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2
    };
    if text.contains(' ') || !text.split('%').skip(1).all(is_escape) {
        return Err("in a URL, write a space as %20 and % as %25; %00 is not allowed");
    }
    Ok(percent_decode_str(text).decode_utf8().map_err(|_| "a value in the URL is not UTF-8")?.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::vectors::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_value_survives_both_forms(value in "[^\0]{1,20}") {
            let expected = Ok(vec![("password".to_owned(), value.clone())]);
            let quoted = value.replace('\\', "\\\\").replace('\'', "\\'");
            prop_assert_eq!(&parse(&format!(" password = '{quoted}' ")), &expected);
            let encoded: String = value.bytes().map(|byte| format!("%{byte:02x}")).collect();
            prop_assert_eq!(&parse(&format!("postgres://:{encoded}@")), &expected);
            prop_assert_eq!(&parse(&format!("postgres://?password={encoded}")), &expected);
        }
    }

    #[test]
    fn a_url_may_list_servers() {
        let pairs = parse("postgresql://[::1]:7,b/x?ssl=true").unwrap();
        let pairs: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect();
        assert_eq!(pairs, ["host=::1,b", "port=7,", "dbname=x", "sslmode=require"]);
    }
}
