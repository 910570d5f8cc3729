//! The lies that the server end tells on request. What to tell is decided elsewhere, by a [`Liar`].

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::Server;
use super::refusal::Refusal;

/// Gives the lie to tell at one point of a login, which then must be told. It may block.
pub type Liar = Arc<dyn Fn(Point) -> Option<Lie> + Send + Sync>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Point {
    /// Before a TLS handshake that asks for a fido2tls certificate.
    Certificate,
    /// Before the SASL challenge.
    Challenge,
    /// Once the proof has come.
    Verdict,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lie {
    /// Only at [`Point::Certificate`].
    NoCertificateRequest,
    /// Only at [`Point::Challenge`].
    ChallengeSize(u16),
    /// Ask for no proof, and let the client in. Not at [`Point::Verdict`].
    EarlySuccess,
    /// Close the connection.
    HangUp,
}

impl Server {
    /// A hang-up is the error, so that no caller goes on after one.
    pub(super) async fn lie_at(&self, point: Point) -> Result<Option<Lie>, Refusal> {
        let Some(liar) = self.liar.clone() else { return Ok(None) };
        match spawn_blocking(move || liar(point)).await.map_err(std::io::Error::from)? {
            Some(Lie::HangUp) => Err(Refusal::HangUp),
            lie => Ok(lie),
        }
    }
}
