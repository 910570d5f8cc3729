//! The page's origin, and the relying parties that it may speak for (WebAuthn Level 3, section 5.1.3).

use sha2::{Digest as _, Sha256};
use url::{Host, Url};

use crate::{Bytes, Error, Result};

/// A name that can be nobody's (RFC 6761).
pub(crate) const OTHER_SITE: &str = "other.test";

/// Where the ceremony is said to take place.
#[derive(Debug, Clone)]
pub(crate) struct Origin {
    /// As the client data has it.
    text: String,
    /// `None` for an app.
    url: Option<Url>,
    /// Whether a browser's rules for the origin and the RP ID hold.
    strict: bool,
    /// The top frame's origin, if this is that of a cross-origin frame.
    pub top: Option<String>,
}

impl Origin {
    /// A web address loses its path and its default port. An app's origin stays as it is.
    pub fn parse(text: &str, strict: bool) -> Result<Self> {
        let text = text.trim();
        let url = Url::parse(text).ok().filter(|url| ["https", "http"].contains(&url.scheme()));
        match &url {
            Some(url) if strict => check_secure(url, "the origin")?,
            None if strict || !text.contains(':') => {
                let example = "such as https://example.org or http://localhost:8000";
                return Err(Error::Security(format!("the origin {text:?} is not a web address, {example}")));
            }
            _ => {}
        }
        let text = url.as_ref().map_or_else(|| text.to_owned(), |url| url.origin().ascii_serialization());
        Ok(Self { text, url, strict, top: None })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The RP ID that the options name, or else the host.
    pub fn rp_id(&self, named: Option<&str>) -> Result<String> {
        let refuse = |why: String| Err(Error::Security(why));
        match (named, self.host()) {
            (None, None) => refuse(format!("the options name no RP ID, and {:?} has no host", self.text)),
            (None, Some(host)) => Ok(host.to_owned()),
            (Some(named), Some(host)) if self.strict && named != host => {
                if !is_under(host, named) {
                    refuse(format!(
                        "the RP ID {named:?} is neither the origin's host {host:?} nor a parent of it"
                    ))
                } else if !psl::domain_str(host).is_some_and(|site| is_under(named, site)) {
                    refuse(format!("the RP ID {named:?} is a public suffix"))
                } else {
                    Ok(named.to_owned())
                }
            }
            (Some(named), _) => Ok(named.to_owned()),
        }
    }

    /// A U2F AppID must be on the origin's own site (section 10.1.1).
    pub fn check_app_id(&self, app_id: &str) -> Result<()> {
        let Some(host) = self.host().filter(|_| self.strict) else { return Ok(()) };
        let url =
            Url::parse(app_id).map_err(|_| Error::Syntax(format!("the AppID {app_id:?} is not a URL")))?;
        check_secure(&url, "the AppID")?;
        let site = psl::domain_str(host).unwrap_or(host);
        if url.host_str().is_some_and(|other| is_under(other, site)) {
            return Ok(());
        }
        Err(Error::Security(format!("the AppID {app_id:?} is not on the site {site:?}")))
    }

    /// The origin that the fault `origin=WHICH` names, or why there is none.
    pub fn other(&self, which: &str) -> Result<String, &'static str> {
        let changed = |change: &dyn Fn(&mut Url, &str) -> bool| {
            let (mut url, host) = self.url.clone().zip(self.host()).ok_or("an app's origin has no host")?;
            let done = change(&mut url, host);
            done.then(|| url.origin().ascii_serialization()).ok_or("the origin's host is not a name")
        };
        let renamed = |before: &str, after: &str| {
            changed(&|url, host| url.set_host(Some(&format!("{before}{host}{after}"))).is_ok())
        };
        let other = match which {
            "other" => format!("https://{OTHER_SITE}"),
            "suffix" => renamed("x", "")?,
            "prefix" => renamed("", &format!(".{OTHER_SITE}"))?,
            "subdomain" => renamed("other.", "")?,
            "parent" => {
                let (_, parent) =
                    self.host().and_then(|it| it.split_once('.')).ok_or("the origin has no parent domain")?;
                changed(&|url, _| url.domain().is_some() && url.set_host(Some(parent)).is_ok())?
            }
            "app" => format!("android:apk-key-hash:{}", Bytes(Sha256::digest(&self.text).to_vec()).encode()),
            "http" => changed(&|url, _| url.set_scheme("http").is_ok())?,
            "port" => {
                changed(&|url, _| url.set_port(Some(url.port().map_or(8443, |port| port ^ 2))).is_ok())?
            }
            written => written.to_owned(),
        };
        if other == self.text { Err("that is the true origin") } else { Ok(other) }
    }

    fn host(&self) -> Option<&str> {
        self.url.as_ref()?.host_str()
    }
}

fn check_secure(url: &Url, what: &str) -> Result<()> {
    let why = match url.host() {
        Some(Host::Domain(_)) if url.scheme() == "https" => return Ok(()),
        Some(Host::Domain(host)) if url.scheme() == "http" && is_under(host, "localhost") => return Ok(()),
        Some(Host::Ipv4(_) | Host::Ipv6(_)) => "is an IP address; use a name, such as localhost",
        _ => "is not https, which only localhost can do without",
    };
    Err(Error::Security(format!("{what} {:?} {why}", url.origin().ascii_serialization())))
}

/// Whether `host` is `parent` or a name under it.
fn is_under(host: &str, parent: &str) -> bool {
    host.strip_suffix(parent).is_some_and(|rest| rest.is_empty() || rest.ends_with('.') && !parent.is_empty())
}
