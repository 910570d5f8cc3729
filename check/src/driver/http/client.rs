//! Sends requests to one host and port, and to no other.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::Value;
use ureq::config::Config;
use ureq::http::{self, HeaderMap, HeaderValue, Method, Uri, header};
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};
use ureq::{Agent, Error};
use url::{Host, Position, Url};

use super::answer::Answer;
use crate::driver::Failure;

const MOST_BYTES: u64 = 1 << 20;
/// Shorter than servers keep an idle connection (gunicorn: 2 s), so that none closes under a request.
const IDLE: Duration = Duration::from_secs(1);

/// A request that is ready to go.
#[derive(Clone)]
pub struct Message {
    pub method: Method,
    /// From the host's root, with any query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: String,
    /// The body before it was encoded, for the report.
    pub content: Option<Value>,
}

pub struct Client {
    agent: Agent,
    /// Uses connections again, which `agent` may not. It takes over once the site has offered that.
    keeping_agent: Agent,
    keeps_alive: AtomicBool,
    base: Url,
    /// What a browser sends from a page of the site, unless the site file says otherwise.
    headers: HeaderMap,
    timeout: Duration,
}

impl Client {
    pub fn new(url: &str, origin: &str, timeout: Duration, allow_remote: bool) -> Result<Self> {
        let base = parse(url)?;
        let base_config = || {
            Agent::config_builder()
                .http_status_as_error(false)
                .max_redirects(0)
                .user_agent(concat!("sk-soft/", env!("CARGO_PKG_VERSION")))
                .accept("application/json, */*;q=0.8")
                // The clock cannot add a much longer time.
                .timeout_global(Some(timeout.min(Duration::from_secs(u32::MAX.into()))))
                .max_idle_age(IDLE)
                .max_idle_connections_per_host(10)
        };
        let is_https = base.scheme() == "https";
        let config = if is_https { with_tls(base_config())? } else { base_config() };
        let host = base.host_str().unwrap_or_default();
        let (agent, keeping_agent) = match resolve(&base, timeout) {
            Ok(addresses) if addresses.iter().all(|address| address.ip().to_canonical().is_loopback()) => {
                // Without TLS a connection here costs little. On one that is used again, servers that
                // write an answer in two parts (Python's do) wait 40 ms for an acknowledgement.
                // Those send no `Keep-Alive` header.
                let agent =
                    |config| Agent::with_parts(config, DefaultConnector::new(), Pinned(addresses.clone()));
                let keeping = config.proxy(None).build();
                let once = base_config().proxy(None).max_idle_connections(0).build();
                (agent(if is_https { keeping.clone() } else { once }), agent(keeping))
            }
            // A proxy may know a name that this machine does not.
            _ if allow_remote => {
                let agent = config.build().new_agent();
                (agent.clone(), agent)
            }
            Ok(_) => bail!(
                "{host} is not a loopback address. A check makes accounts and attacks them, \
                 so pass --allow-remote only for a site that is yours to test"
            ),
            Err(error) => {
                bail!("cannot find {host} ({error}), and a host that is not loopback needs --allow-remote")
            }
        };
        Ok(Self {
            agent,
            keeping_agent,
            keeps_alive: false.into(),
            headers: page_headers(origin, &base)?,
            base,
            timeout,
        })
    }

    /// A site file's path, under the path of the site's URL.
    pub fn locate(&self, path: &str) -> String {
        format!("{}{path}", self.base.path().trim_end_matches('/'))
    }

    /// Where `location` leads from `path`, if that is on the same scheme, host and port.
    pub fn follow(&self, path: &str, location: &str) -> Option<String> {
        let target = Url::parse(&self.url(path)).ok()?.join(location).ok()?;
        (target.origin() == self.base.origin())
            .then(|| target[Position::BeforePath..Position::AfterQuery].to_owned())
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", &self.base[..Position::BeforePath])
    }

    /// Sends `message` once. A failure's text does not name the request, whose path may hold a secret.
    pub fn send(&self, message: &Message, cookies: &str) -> Result<Answer, Failure> {
        self.try_send(message, cookies).map_err(|error| {
            let site = &self.base[..Position::BeforePath];
            match error {
                Error::Timeout(_) => {
                    Failure::TimedOut(format!("{site} gave no whole answer in {:?}", self.timeout))
                }
                Error::BodyExceedsLimit(_) => Failure::Fatal(format!("the answer of {site} is over 1 MiB")),
                // This kind is how TLS fails.
                Error::Io(error) if error.kind() == ErrorKind::InvalidData => {
                    Failure::Fatal(format!("cannot talk to {site}: {error}"))
                }
                Error::Io(error) => Failure::Dropped(format!("no answer from {site}: {error}")),
                Error::ConnectionFailed => Failure::Dropped(format!("no answer from {site}: cannot connect")),
                other => Failure::Fatal(format!("cannot talk to {site}: {other}")),
            }
        })
    }

    fn try_send(&self, message: &Message, cookies: &str) -> Result<Answer, Error> {
        let mut request =
            http::Request::builder().method(&message.method).uri(self.url(&message.path)).body(())?;
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().extend(message.headers.clone());
        if !cookies.is_empty() {
            request
                .headers_mut()
                .insert(header::COOKIE, HeaderValue::try_from(cookies).map_err(http::Error::from)?);
        }
        let is_bare = message.content.is_none() && matches!(message.method, Method::GET | Method::DELETE);
        let agent = if self.keeps_alive.load(Ordering::Relaxed) { &self.keeping_agent } else { &self.agent };
        let response = if is_bare { agent.run(request) } else { agent.run(request.map(|()| &message.body)) };
        let (head, mut body) = response?.into_parts();
        self.keeps_alive.fetch_or(head.headers.contains_key("keep-alive"), Ordering::Relaxed);
        let bytes = body.with_config().limit(MOST_BYTES).read_to_vec()?;
        Ok(Answer::new(head.status.as_u16(), head.headers, &bytes))
    }
}

fn parse(url: &str) -> Result<Url> {
    // The URL is not quoted, in case it holds a password.
    let parsed = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url =
        parsed.context("the site's address must be an http or https URL, such as http://localhost:3000")?;
    ensure!(
        url.username().is_empty()
            && url.password().is_none()
            && url.query().is_none()
            && url.fragment().is_none(),
        "the site's address cannot have a user, a password, a query or a fragment"
    );
    Ok(url)
}

fn page_headers(origin: &str, base: &Url) -> Result<HeaderMap> {
    // An app's origin is not a page's.
    let page = Url::parse(origin).ok().map(|url| url.origin()).filter(url::Origin::is_tuple);
    let page = page.unwrap_or_else(|| base.origin()).ascii_serialization();
    let referer = format!("{page}/");
    Ok(HeaderMap::from_iter([(header::ORIGIN, page.try_into()?), (header::REFERER, referer.try_into()?)]))
}

fn resolve(url: &Url, timeout: Duration) -> Result<Vec<SocketAddr>> {
    let addresses: Vec<IpAddr> = match url.host() {
        Some(Host::Ipv4(address)) => vec![address.into()],
        Some(Host::Ipv6(address)) => vec![address.into()],
        // RFC 6761, section 6.3.
        Some(Host::Domain(name)) if name.trim_end_matches('.').rsplit('.').next() == Some("localhost") => {
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        }
        _ => {
            let timeout = NextTimeout { after: timeout.into(), ..NextTimeout::default() };
            return Ok(DefaultResolver::default()
                .resolve(&url.as_str().parse()?, &Config::default(), timeout)?
                .to_vec());
        }
    };
    let port = url.port_or_known_default().context("the URL has no port")?;
    Ok(addresses.into_iter().map(|address| SocketAddr::new(address, port)).collect())
}

/// The addresses that were found to be loopback, so that a later look-up cannot lead elsewhere.
#[derive(Debug)]
struct Pinned(Vec<SocketAddr>);

impl Resolver for Pinned {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        let mut addresses = self.empty();
        for &address in &self.0 {
            addresses.push(address);
        }
        Ok(addresses)
    }
}

type Builder = ureq::config::ConfigBuilder<ureq::typestate::AgentScope>;

/// Trusts the system's roots, or those of `SSL_CERT_FILE` and `SSL_CERT_DIR`.
#[cfg(feature = "https")]
fn with_tls(config: Builder) -> Result<Builder> {
    use ureq::tls::{Certificate, TlsConfig};

    let found = rustls_native_certs::load_native_certs();
    if found.certs.is_empty() {
        let reason = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
        bail!("there is no root certificate to trust{reason}: name a file of them in SSL_CERT_FILE");
    }
    let roots = found.certs.iter().map(|root| Certificate::from_der(root).to_owned());
    // The other provider adds only post-quantum key exchange, and takes minutes to build.
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider().into();
    let tls = TlsConfig::builder().root_certs(roots.into()).unversioned_rustls_crypto_provider(provider);
    Ok(config.tls_config(tls.build()))
}

#[cfg(not(feature = "https"))]
fn with_tls(_: Builder) -> Result<Builder> {
    bail!(
        "this sk-soft was built without the feature `https`. Give an http address, and the https one as --origin"
    )
}
