//! The server to log in to, as libpq's settings describe it.

use super::methods::Methods;
use crate::libpq::{Dialer, Host};
use crate::{Error, Settings};

/// A server or a list of them, and how to know it.
#[derive(Clone)]
pub struct Target {
    settings: Settings,
    hosts: Vec<Host>,
    pub(super) methods: Option<Methods>,
    fido2tls: bool,
    allow_tls12: bool,
}

impl Target {
    /// Reads libpq's variables, and the service that they name.
    pub fn from_environment() -> Result<Self, Error> {
        Self::new(&Settings::default().or_defaults()?)
    }

    /// Refuses a demand that a relay cannot meet. Certificates are read when the client end starts.
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        if settings.requires("channel_binding")? {
            return Err(settings.refuse("channel_binding", "channel binding cannot work through a relay"));
        }
        if let Some(keyword) =
            ["fido2_device", "fido2_credential"].into_iter().find(|name| settings.get(name).is_some())
        {
            return Err(settings.refuse(keyword, "that is not supported; choose the key with PGSSHSKKEY"));
        }
        let hosts = Host::list(settings)?;
        if hosts.len() > 1 && settings.get("target_session_attrs").is_some_and(|wanted| wanted != "any") {
            let why = "a relay cannot choose from a list of hosts by that; name one host";
            return Err(settings.refuse("target_session_attrs", why));
        }
        Ok(Self {
            settings: settings.clone(),
            hosts,
            methods: Methods::new(settings)?,
            fido2tls: settings.choice("fido2tls", &[("0", false), ("1", true)])?.unwrap_or(true),
            allow_tls12: false,
        })
    }

    /// Also takes TLS 1.2, where a fido2tls challenge is constant and so can be replayed.
    #[must_use]
    pub fn allow_tls12(self, allow_tls12: bool) -> Self {
        Self { allow_tls12, ..self }
    }

    /// The name and port of each server, as a password file knows them. There is at least one.
    pub fn servers(&self) -> impl Iterator<Item = (&str, u16)> {
        self.hosts.iter().map(|host| (&*host.name, host.address.port()))
    }

    pub(super) fn dialer(&self) -> Result<Dialer, Error> {
        Dialer::new(&self.settings, self.fido2tls, self.allow_tls12)
    }
}

/// The other settings may hold a password or a PIN.
impl std::fmt::Debug for Target {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Target").field("hosts", &self.hosts).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dialer(text: &str) -> Result<Dialer, Error> {
        Target::new(&text.parse()?)?.dialer()
    }

    #[test]
    fn the_address_and_the_name_can_differ() {
        let target = Target::new(&"host=db,b hostaddr=127.0.0.1, port=7".parse().unwrap()).unwrap();
        let hosts: Vec<_> =
            target.hosts.iter().map(|host| format!("{} {}", host.name, host.address)).collect();
        assert_eq!(hosts, ["db 127.0.0.1:7", "b b:7"]);
    }

    #[test]
    fn a_unix_socket_needs_no_root() {
        assert!(dialer("host=/run sslmode=verify-full sslrootcert=/absent").is_ok());
    }

    #[test]
    fn each_bad_setting_is_named() {
        for (text, cause) in [
            ("host=''", "PGHOST is not set"),
            ("host=a,b port=1,2,3", "one for each host"),
            ("host=a port=0", "port is \"0\""),
            ("host=a sslmode=verify", "one of disable, allow"),
            ("host=a sslmode=verify-ca sslrootcert=/absent", "\"/absent\" does not exist"),
            ("host=a sslmode=require sslrootcert=system", "needs PGSSLMODE=verify-full"),
            ("host=a sslnegotiation=direct", "needs PGSSLMODE require"),
            ("host=a channel_binding=require", "channel binding cannot work"),
        ] {
            let message = dialer(text).err().unwrap().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
