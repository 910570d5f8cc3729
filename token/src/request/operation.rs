//! Where a request comes from, and what it is for.

/// The way by which a request reached the token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Front {
    /// The sk-provider library.
    Provider,
    /// The device, over CTAP2.
    Ctap2,
    /// The device, over U2F.
    U2f,
    /// The `sk-soft` command, or a Rust test.
    Owner,
    /// The WebAuthn client.
    Webauthn,
    /// A client that tells a lie of its own.
    Client,
    /// The SSH agent.
    #[doc(hidden)]
    Agent,
    /// `pg serve`, which asks only for its lies.
    #[doc(hidden)]
    Server,
}

/// What a request is for, which decides the faults that it suffers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operation {
    /// An assertion. It suffers every fault, and counts against `after` and `times`.
    Sign,
    /// A device's silent assertion. It suffers the faults, but counts only against one that
    /// stops it, and is never the last honest assertion.
    Probe,
    /// A new credential. It suffers the touch faults, `unplugged`, `error` and the `create:` faults.
    Enroll,
    /// Anything else, under its name in the journal. It suffers the touch faults and `unplugged`.
    Other(&'static str),
}

impl Operation {
    /// The provider's listing of resident keys.
    #[doc(hidden)]
    pub const LIST: Self = Self::Other("list");
}
