//! The client end: takes plain connections from unmodified clients, and logs them in with a key.

mod failure;
mod lie;
mod login;
mod methods;
mod proof;
mod session;
mod signer;
mod target;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use openssl::ssl::{SslContext, SslMethod};
use tokio::sync::Semaphore;

#[doc(hidden)]
pub use {crate::assertion::Assertion, crate::tls::CertificateDraft, lie::Draft};

pub use lie::{Cue, Lie, Prompter};
pub use target::Target;

use self::methods::Methods;
use self::signer::Signer;
use crate::libpq::Dialer;
use crate::tls;
use crate::{Address, Error, Identity, Limits, Log, PublicKey, Service};

/// How many logins may be under way at the server. The rest wait here, where they count against
/// none of its limits.
const LOGINS_UNDER_WAY: usize = 8;

/// Which key signs, and how.
#[derive(Clone)]
#[non_exhaustive]
pub struct Signing {
    /// The sk-provider library.
    pub provider: PathBuf,
    /// The key to use. Without one, the provider's first ECDSA key for `ssh:` is taken.
    pub key: Option<PublicKey>,
    /// The PIN for listing and signing.
    pub pin: Option<String>,
    /// Always ask the key to verify its user. A fido2tls server has no way to say that it wants that.
    pub verify_user: bool,
    /// Called before each login signs. The file that it opens stays locked until the verdict, so that
    /// other processes with the same key cannot overtake.
    pub open_lock: Arc<dyn Fn() -> Option<File> + Send + Sync>,
    /// Gives the prompter of each connection, from the client's process id. Over TCP there is none.
    pub prompter: Arc<dyn Fn(Option<u32>) -> Box<dyn Prompter> + Send + Sync>,
}

impl Signing {
    /// Signs with the provider's first suitable key and no PIN, and tells no lie.
    pub fn new(provider: PathBuf) -> Self {
        Self {
            provider,
            key: None,
            pin: None,
            verify_user: false,
            open_lock: Arc::new(|| None),
            prompter: Arc::new(|_| Box::new(lie::Honest)),
        }
    }
}

/// What all the connections of one client end share.
struct Client {
    dialer: Dialer,
    methods: Option<Methods>,
    /// For local clients that ask for TLS.
    local_tls: Option<SslContext>,
    signer: Arc<Signer>,
    limits: Limits,
    under_way: Semaphore,
    log: Log,
}

/// Loads the provider and starts to listen. Whoever can connect to `listen` can use the key.
///
/// A login that fails on this side gives its cause to the client and to `log`.
pub fn start(
    listen: &Address,
    target: Target,
    signing: Signing,
    limits: Limits,
    log: Log,
) -> Result<Service, Error> {
    start_as(None, listen, target, signing, limits, log)
}

/// The same, but with an `identity` it also speaks TLS to a local client that asks for it.
pub fn start_as(
    identity: Option<&Identity>,
    listen: &Address,
    target: Target,
    signing: Signing,
    limits: Limits,
    log: Log,
) -> Result<Service, Error> {
    let local_tls = identity.map(|identity| {
        let mut context = tls::context(SslMethod::tls_server(), true)?;
        identity.install(&mut context).map(|()| context.build())
    });
    let client = Arc::new(Client {
        dialer: target.dialer()?,
        methods: target.methods,
        local_tls: local_tls.transpose().map_err(Error::openssl)?,
        signer: Arc::new(Signer::load(signing)?),
        limits,
        under_way: Semaphore::new(LOGINS_UNDER_WAY),
        log: log.clone(),
    });
    Service::start(Service::runtime()?, listen, limits, log, move |incoming| {
        session::run(client.clone(), incoming)
    })
}
