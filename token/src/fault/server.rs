//! The lies that `pg serve` tells a client. This is internal: only sk-soft's own crates use it.

/// A point of a login at which the server can lie.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Point {
    /// It is about to ask for a fido2tls certificate, in the TLS handshake.
    Certificate,
    /// The client has named its key by SASL, and waits for a challenge.
    Challenge,
    /// The proof has come, by either method.
    Verdict,
}

impl Point {
    pub(crate) const ALL: [Self; 3] = [Self::Certificate, Self::Challenge, Self::Verdict];

    /// Its word in a fault, and its operation in the journal.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Certificate => "certificate",
            Self::Challenge => "challenge",
            Self::Verdict => "verdict",
        }
    }
}

/// What the server does in place of the right thing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ServerLie {
    /// Shake hands without asking for a certificate.
    NoCertificateRequest,
    /// Send a SASL challenge of this many bytes.
    ChallengeSize(u16),
    /// Let the client in where it should be asked for its proof.
    EarlySuccess(Point),
    /// Close the connection.
    HangUp(Point),
}

impl ServerLie {
    pub(crate) fn is_told_at(self, point: Point) -> bool {
        match self {
            Self::NoCertificateRequest => point == Point::Certificate,
            Self::ChallengeSize(_) => point == Point::Challenge,
            Self::EarlySuccess(own) | Self::HangUp(own) => point == own,
        }
    }
}
