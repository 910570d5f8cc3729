//! The ways to reach a server. A driver performs actions, and judges nothing.

mod adapter;
pub(crate) mod command;
mod http;
mod secrets;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::{Host, Url};

pub use self::adapter::Adapter;
pub use self::command::{ClientSettings, Device};
pub use self::http::{Http, SiteFile, presets};

/// A passkey site, as its visitors see it. Several threads may act at once.
pub trait Site: Sync {
    /// Acts as the visitor whose cookies and tokens are `state`. A new visitor's state is null.
    fn perform(&self, state: &Value, action: &Action) -> Result<Reply, Failure>;

    /// Whether `action` sends this member of its response, such as `response.userHandle` or `type`.
    /// A lie in a member that is not sent tests nothing.
    fn carries(&self, _action: &Action, _member: &str) -> bool {
        true
    }

    /// How many scenarios the site bears at once.
    fn jobs(&self) -> usize {
        1
    }

    /// Whether the site has said that it performs one action at a time, so that no race can show.
    fn is_serial(&self) -> bool {
        false
    }
}

/// The origin of a page at `url`. WebAuthn takes no IP address, so this machine's becomes `localhost`.
pub fn origin_of(url: &str) -> String {
    let Ok(mut parsed) = Url::parse(url) else { return url.to_owned() };
    let is_loopback = match parsed.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        _ => false,
    };
    if is_loopback {
        let _ = parsed.set_host(Some("localhost"));
    }
    parsed.origin().ascii_serialization()
}

/// One thing that a visitor does. As JSON, this is a request of the adapter's protocol.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "do", rename_all = "kebab-case")]
pub enum Action {
    /// Makes an account with no passkey, and logs in to it.
    SignUp {
        user: String,
    },
    /// A visitor who is logged in as `user` is adding a passkey.
    RegisterOptions {
        user: String,
    },
    Register {
        response: Value,
    },
    /// With no user, any discoverable passkey may answer.
    LoginOptions {
        user: Option<String>,
    },
    Login {
        response: Value,
    },
    Whoami,
    /// Removes the passkey whose id this is, in base64url.
    Remove {
        id: String,
    },
}

impl Action {
    /// As in a site file and in the adapter's protocol.
    pub fn name(&self) -> &'static str {
        match self {
            Self::SignUp { .. } => "sign-up",
            Self::RegisterOptions { .. } => "register-options",
            Self::Register { .. } => "register",
            Self::LoginOptions { .. } => "login-options",
            Self::Login { .. } => "login",
            Self::Whoami => "whoami",
            Self::Remove { .. } => "remove",
        }
    }

    fn user(&self) -> Option<&str> {
        match self {
            Self::SignUp { user } | Self::RegisterOptions { user } => Some(user),
            Self::LoginOptions { user } => user.as_deref(),
            _ => None,
        }
    }

    fn gives_options(&self) -> bool {
        matches!(self, Self::RegisterOptions { .. } | Self::LoginOptions { .. })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Ok,
    Refused,
    /// A 500, or an exception.
    Broke,
    /// A 429 or a 503: try again.
    Busy,
    /// The site has no such action.
    Cannot,
}

/// What came of an action.
#[derive(Debug, Clone)]
pub struct Reply {
    pub status: Status,
    /// The visitor's state afterwards, whatever the status.
    pub state: Value,
    /// The ceremony's options, with whatever the site puts around them.
    pub options: Option<Value>,
    /// Who the visitor is. The text contains the account's name, perhaps in an address.
    pub user: Option<String>,
    /// One line of what the site said, for the report. It holds no secret.
    pub detail: Option<String>,
    pub exchanges: Vec<Exchange>,
}

/// A request and its answer, as a report shows them: cut to size, with no cookie, token or password.
#[derive(Debug, Clone, Serialize)]
pub struct Exchange {
    /// Such as `POST /login`.
    pub request: String,
    pub sent: String,
    /// Such as `400`.
    pub status: String,
    pub answer: String,
}

/// An action that got no answer. The text names the request or the line.
#[derive(Debug, Clone)]
pub enum Failure {
    /// The connection was refused or lost, which may happen to any request.
    Dropped(String),
    /// No answer came in time.
    TimedOut(String),
    /// Trying again cannot help: the site file is wrong, say, or the adapter printed rubbish.
    Fatal(String),
}

impl Failure {
    /// Puts the request's name before the text.
    fn of(mut self, request: &str) -> Self {
        let (Self::Dropped(text) | Self::TimedOut(text) | Self::Fatal(text)) = &mut self;
        *text = format!("{request}: {text}");
        self
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Fatal(format!("{error:#}"))
    }
}
