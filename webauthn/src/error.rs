//! Why a ceremony failed, under the name that a browser gives it.

use sk_soft_token::Error as TokenError;

/// The result of a ceremony.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refusal by the client or the key. No server has seen anything.
///
/// Its message is one line, which starts with the name of the browser's exception.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options cannot be read, or a member is missing or out of range.
    #[error("TypeError: {0}")]
    Type(String),
    /// The origin may not use WebAuthn, or may not speak for this relying party.
    #[error("SecurityError: {0}")]
    Security(String),
    /// The options ask for what no key could do.
    #[error("NotSupportedError: {0}")]
    NotSupported(String),
    /// The PRF inputs name a credential that is not allowed.
    #[error("SyntaxError: {0}")]
    Syntax(String),
    /// The token holds an excluded credential.
    #[error("InvalidStateError: {0}")]
    InvalidState(String),
    /// The key cannot do what is asked, has no usable credential, or the user did not consent.
    #[error("NotAllowedError: {0}")]
    NotAllowed(String),
    /// A list is longer than Chromium allows. Only a [strict](crate::Client::strict) client refuses that.
    #[error("RangeError: {0}")]
    Range(String),
    /// Bytes are not base64url without padding. Only a [strict](crate::Client::strict) client refuses that.
    #[error("EncodingError: {0}")]
    Encoding(String),
    /// A conditional creation cannot verify the user.
    #[doc(hidden)]
    #[error("ConstraintError: {0}")]
    Constraint(String),
    /// The page has aborted the ceremony.
    #[doc(hidden)]
    #[error("AbortError: {0}")]
    Abort(String),
    /// The token could not be used at all, or a lie could not be told. A browser has no such error.
    #[error(transparent)]
    Token(TokenError),
}

impl Error {
    /// The name of the browser's exception, such as `NotAllowedError`. [`Token`](Self::Token) has none.
    pub fn name(&self) -> Option<&'static str> {
        match self {
            Self::Type(_) => Some("TypeError"),
            Self::Security(_) => Some("SecurityError"),
            Self::NotSupported(_) => Some("NotSupportedError"),
            Self::Syntax(_) => Some("SyntaxError"),
            Self::InvalidState(_) => Some("InvalidStateError"),
            Self::NotAllowed(_) => Some("NotAllowedError"),
            Self::Range(_) => Some("RangeError"),
            Self::Encoding(_) => Some("EncodingError"),
            Self::Constraint(_) => Some("ConstraintError"),
            Self::Abort(_) => Some("AbortError"),
            Self::Token(_) => None,
        }
    }

    /// The cause, without that name.
    pub fn message(&self) -> String {
        self.to_string().split_off(self.name().map_or(0, |name| name.len() + ": ".len()))
    }
}

impl From<TokenError> for Error {
    fn from(error: TokenError) -> Self {
        use TokenError::*;
        match error {
            NoHome
            | Io { .. }
            | Damaged { .. }
            | NewerFormat { .. }
            | Locked(..)
            | BadFault(_)
            | Untold { .. } => Self::Token(error),
            refusal => Self::NotAllowed(refusal.to_string()),
        }
    }
}
