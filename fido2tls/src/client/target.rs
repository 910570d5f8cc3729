//! The server to log in to, as libpq's variables describe it.

use std::env;
use std::path::PathBuf;

use crate::{Address, Error};

/// How much TLS is demanded, from least to most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SslMode {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// Who may vouch for the server.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Roots {
    Anyone,
    System,
    File(PathBuf),
}

/// A server, and how to know it.
#[derive(Debug, Clone)]
pub struct Target {
    pub(super) address: Address,
    /// The name that the certificate must have, which `PGHOSTADDR` can set apart from the address.
    pub(super) host: String,
    pub(super) mode: SslMode,
    pub(super) roots: Roots,
    pub(super) revocations: Option<PathBuf>,
    pub(super) direct_tls: bool,
    pub(super) fido2tls: bool,
    pub(super) allow_tls12: bool,
}

impl Target {
    /// Reads `PGHOST`, `PGHOSTADDR`, `PGPORT`, `PGSSLMODE`, `PGSSLROOTCERT`, `PGSSLCRL`,
    /// `PGSSLNEGOTIATION` and `PGFIDO2TLS`.
    pub fn from_environment() -> Result<Self, Error> {
        Self::from_variables(&|name| env::var_os(name).map(|value| value.to_string_lossy().into_owned()))
            .map_err(Error::Setting)
    }

    /// Also takes TLS 1.2, where a fido2tls challenge is constant and so can be replayed.
    #[must_use]
    pub fn allow_tls12(self, allow_tls12: bool) -> Self {
        Self { allow_tls12, ..self }
    }

    fn from_variables(lookup: &dyn Fn(&str) -> Option<String>) -> Result<Self, String> {
        let variables = Variables(lookup);
        if variables.get("PGCHANNELBINDING").as_deref() == Some("require") {
            return Err("PGCHANNELBINDING is require, but channel binding cannot work through a relay".into());
        }
        let (address, host) = variables.server()?;
        let mut mode = variables.mode()?;
        let direct_tls =
            variables.choice("PGSSLNEGOTIATION", &[("postgres", false), ("direct", true)])? == Some(true);
        if direct_tls && mode < SslMode::Require {
            return Err("PGSSLNEGOTIATION=direct needs PGSSLMODE require, verify-ca or verify-full".into());
        }
        if address.socket_path().is_some() {
            mode = SslMode::Disable;
        }
        Ok(Self {
            address,
            host,
            mode,
            roots: variables.roots(mode)?,
            revocations: variables.file("PGSSLCRL", "root.crl").filter(|path| path.exists()),
            direct_tls,
            fido2tls: variables.choice("PGFIDO2TLS", &[("0", false), ("1", true)])?.unwrap_or(true),
            allow_tls12: false,
        })
    }
}

struct Variables<'a>(&'a dyn Fn(&str) -> Option<String>);

impl Variables<'_> {
    fn get(&self, name: &str) -> Option<String> {
        (self.0)(name).filter(|value| !value.is_empty())
    }

    fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(value) = self.get(name) else { return Ok(None) };
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(value.trim()));
        chosen.map(|&(_, meaning)| Some(meaning)).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            format!("{name} is {value:?}, but must be one of {}", words.join(", "))
        })
    }

    /// The file that a variable names, or libpq's default for it.
    fn file(&self, name: &str, default: &str) -> Option<PathBuf> {
        let default = || Some(PathBuf::from(self.get("HOME")?).join(".postgresql").join(default));
        self.get(name).map(PathBuf::from).or_else(default)
    }

    fn server(&self) -> Result<(Address, String), String> {
        let ip = self.get("PGHOSTADDR");
        let host = self.get("PGHOST").or_else(|| ip.clone());
        let host = host.ok_or("PGHOST is not set: it must name the server to log in to")?;
        let reached_at = ip.unwrap_or_else(|| host.clone());
        if reached_at.contains(',') {
            return Err(format!("{reached_at:?} is a list of hosts, but only one is supported"));
        }
        let port = self.get("PGPORT").map_or(Ok(Address::DEFAULT_PORT), |port| {
            let number = port.trim().parse().ok().filter(|&number| number != 0);
            number.ok_or_else(|| format!("PGPORT is {port:?}, but must be a number from 1 to 65535"))
        })?;
        Ok((Address::new(reached_at, port), host))
    }

    fn mode(&self) -> Result<SslMode, String> {
        let modes = [
            ("disable", SslMode::Disable),
            ("allow", SslMode::Prefer),
            ("prefer", SslMode::Prefer),
            ("require", SslMode::Require),
            ("verify-ca", SslMode::VerifyCa),
            ("verify-full", SslMode::VerifyFull),
        ];
        match (self.choice("PGSSLMODE", &modes)?, self.has_system_roots()) {
            (None | Some(SslMode::VerifyFull), true) => Ok(SslMode::VerifyFull),
            (Some(_), true) => Err("PGSSLROOTCERT=system needs PGSSLMODE=verify-full".into()),
            (mode, false) => Ok(mode.unwrap_or(SslMode::Prefer)),
        }
    }

    fn has_system_roots(&self) -> bool {
        self.get("PGSSLROOTCERT").as_deref() == Some("system")
    }

    /// As in libpq, a root file that exists is used in the weaker modes too.
    fn roots(&self, mode: SslMode) -> Result<Roots, String> {
        match self.file("PGSSLROOTCERT", "root.crt") {
            _ if mode == SslMode::Disable => Ok(Roots::Anyone),
            _ if self.has_system_roots() => Ok(Roots::System),
            Some(path) if path.exists() => Ok(Roots::File(path)),
            _ if mode < SslMode::VerifyCa => Ok(Roots::Anyone),
            Some(path) => Err(format!(
                "PGSSLMODE needs a root certificate, but {path:?} does not exist; see PGSSLROOTCERT"
            )),
            None => Err("PGSSLMODE needs a root certificate, but PGSSLROOTCERT is not set".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(variables: &str) -> Result<Target, String> {
        Target::from_variables(&|name| {
            variables
                .split(' ')
                .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
                .map(str::to_owned)
        })
    }

    #[test]
    fn the_address_and_the_name_can_differ() {
        let target = target("PGHOST=db PGHOSTADDR=127.0.0.1 PGPORT=7 PGSSLROOTCERT=system").unwrap();
        assert_eq!((target.address, &*target.host), (Address::new("127.0.0.1", 7), "db"));
        assert_eq!((target.mode, target.roots), (SslMode::VerifyFull, Roots::System));
    }

    #[test]
    fn a_unix_socket_has_no_tls() {
        assert_eq!(target("PGHOST=/run PGSSLMODE=verify-full").unwrap().mode, SslMode::Disable);
    }

    #[test]
    fn each_bad_setting_is_named() {
        for (variables, cause) in [
            ("PGHOST=", "PGHOST is not set"),
            ("PGHOST=a,b", "list of hosts"),
            ("PGHOST=a PGPORT=0", "PGPORT is \"0\""),
            ("PGHOST=a PGSSLMODE=verify", "one of disable, allow"),
            ("PGHOST=a PGSSLMODE=verify-ca PGSSLROOTCERT=/absent", "\"/absent\" does not exist"),
            ("PGHOST=a PGSSLMODE=require PGSSLROOTCERT=system", "needs PGSSLMODE=verify-full"),
            ("PGHOST=a PGSSLNEGOTIATION=direct", "needs PGSSLMODE require"),
            ("PGHOST=a PGCHANNELBINDING=require", "channel binding cannot work"),
        ] {
            let message = target(variables).unwrap_err();
            assert!(message.contains(cause), "{message}");
        }
    }
}
