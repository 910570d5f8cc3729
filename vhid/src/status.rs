//! Why a request fails, and the one place where that becomes a CTAP2 status or a U2F status word.

use sk_soft_token::Error as TokenError;

/// The outcome of a step of a request.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// The CTAP2 statuses that this device gives (CTAP 2.1, section 8.2). The text goes in the journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Status {
    #[error("unknown command")]
    InvalidCommand = 0x01,
    #[error("a parameter has a bad value")]
    InvalidParameter = 0x02,
    #[error("a parameter has a bad length")]
    InvalidLength = 0x03,
    #[error("a fragment is out of sequence")]
    InvalidSequence = 0x04,
    #[error("a parameter has the wrong CBOR type")]
    CborUnexpectedType = 0x11,
    #[error("the request is not CBOR as CTAP allows it")]
    InvalidCbor = 0x12,
    #[error("a required parameter is missing")]
    MissingParameter = 0x14,
    #[error("a list, or an id in it, is too long")]
    LimitExceeded = 0x15,
    #[error("an extension is not supported")]
    UnsupportedExtension = 0x16,
    #[error("the large blob does not fit")]
    LargeBlobStorageFull = 0x18,
    #[error("the exclude list holds a credential of this token")]
    CredentialExcluded = 0x19,
    #[error("the credential is not valid")]
    InvalidCredential = 0x22,
    #[error("the profile has none of the algorithms")]
    UnsupportedAlgorithm = 0x26,
    #[error("the user refused")]
    OperationDenied = 0x27,
    #[error("there is no room left")]
    KeyStoreFull = 0x28,
    #[error("an option is not supported here")]
    UnsupportedOption = 0x2B,
    #[error("an option has a value that is not allowed here")]
    InvalidOption = 0x2C,
    #[error("the request was cancelled or abandoned")]
    KeepaliveCancel = 0x2D,
    #[error("no usable credential matches")]
    NoCredentials = 0x2E,
    #[error("the user did not act in time")]
    UserActionTimeout = 0x2F,
    #[error("the command is not allowed at this point")]
    NotAllowed = 0x30,
    #[error("the PIN is not accepted")]
    PinInvalid = 0x31,
    #[error("the PIN is blocked")]
    PinBlocked = 0x32,
    #[error("the pinUvAuthParam does not authorise this request")]
    PinAuthInvalid = 0x33,
    #[error("three wrong PINs in a row: the device must be plugged in again")]
    PinAuthBlocked = 0x34,
    #[error("the token has no PIN")]
    PinNotSet = 0x35,
    #[error("the request needs user verification")]
    PuatRequired = 0x36,
    #[error("the PIN policy forbids it")]
    PinPolicyViolation = 0x37,
    #[error("the request is too large")]
    RequestTooLarge = 0x39,
    #[error("this key signs nothing without a touch")]
    UpRequired = 0x3B,
    #[error("built-in verification is blocked")]
    UvBlocked = 0x3C,
    #[error("the large blob does not match its checksum")]
    IntegrityFailure = 0x3D,
    #[error("unknown subcommand")]
    InvalidSubcommand = 0x3E,
    #[error("built-in verification did not match")]
    UvInvalid = 0x3F,
    #[error("that permission cannot be granted")]
    UnauthorizedPermission = 0x40,
    #[error("the device failed")]
    Other = 0x7F,
}

/// U2F's status words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatusWord {
    Ok = 0x9000,
    WrongLength = 0x6700,
    /// "Touch me and ask again", and also "this handle is mine".
    ConditionsNotSatisfied = 0x6985,
    CommandNotAllowed = 0x6986,
    WrongData = 0x6A80,
    WrongParameters = 0x6A86,
    InstructionNotSupported = 0x6D00,
    ClassNotSupported = 0x6E00,
    NoDiagnosis = 0x6F00,
}

/// A refusal by the protocol or by the token.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Protocol(#[from] Status),
    #[error(transparent)]
    Token(#[from] TokenError),
    /// The token's reason, under a status that the command has chosen for it.
    #[error("{1}")]
    Restated(Status, TokenError),
}

impl Failure {
    /// The CTAP2 status byte.
    pub fn status(&self) -> u8 {
        match self {
            Self::Protocol(status) | Self::Restated(status, _) => *status as u8,
            Self::Token(TokenError::Injected(code @ 1..=0xFF)) => *code as u8,
            Self::Token(error) => token_status(error) as u8,
        }
    }

    /// The U2F status word. A refused touch must not read as "ask again", or the client would.
    pub fn status_word(&self) -> StatusWord {
        let status = match self {
            Self::Protocol(status) | Self::Restated(status, _) => *status,
            Self::Token(TokenError::Injected(_)) => Status::Other,
            Self::Token(error) => token_status(error),
        };
        match status {
            Status::NoCredentials => StatusWord::WrongData,
            Status::OperationDenied
            | Status::UserActionTimeout
            | Status::PuatRequired
            | Status::UpRequired => StatusWord::CommandNotAllowed,
            _ => StatusWord::NoDiagnosis,
        }
    }

    /// Whether the token itself is in trouble, which a status of "other" would leave a riddle.
    pub fn is_trouble(&self) -> bool {
        match self {
            Self::Protocol(_)
            | Self::Restated(..)
            | Self::Token(TokenError::Injected(_) | TokenError::Unplugged) => false,
            Self::Token(error) => token_status(error) == Status::Other,
        }
    }
}

fn token_status(error: &TokenError) -> Status {
    match error {
        TokenError::Invalid(_) => Status::InvalidParameter,
        TokenError::UnknownCredential(_) | TokenError::WrongApplication => Status::NoCredentials,
        TokenError::CredentialExists(_) => Status::CredentialExcluded,
        TokenError::Unsupported(_) => Status::UnsupportedOption,
        TokenError::UnsupportedAlgorithm(_) => Status::UnsupportedAlgorithm,
        TokenError::KeyStoreFull(_) => Status::KeyStoreFull,
        TokenError::UvFailed { .. } => Status::UvInvalid,
        TokenError::UvBlocked => Status::UvBlocked,
        TokenError::PinRequired => Status::PuatRequired,
        TokenError::PinNotSet => Status::PinNotSet,
        TokenError::WrongPin { .. } => Status::PinInvalid,
        TokenError::PinBlocked => Status::PinBlocked,
        TokenError::PinPolicy(_) => Status::PinPolicyViolation,
        TokenError::TouchDenied => Status::OperationDenied,
        // CTAP 2.1 reports most time-outs as refusals, but a test must be able to tell them apart.
        TokenError::TouchTimeout => Status::UserActionTimeout,
        // A provider's code becomes the status that means the same.
        TokenError::Injected(-2) => Status::UnsupportedOption,
        TokenError::Injected(-3) => Status::PuatRequired,
        TokenError::Injected(-4) => Status::NoCredentials,
        TokenError::Injected(-5) => Status::CredentialExcluded,
        _ => Status::Other,
    }
}
