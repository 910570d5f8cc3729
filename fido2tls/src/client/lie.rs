//! The lies that the client end tells on request. What to tell is decided elsewhere, by a [`Prompter`].

use sk_api::ResidentKey;

use crate::assertion::{Assertion, Challenge};
use crate::key::Point;
use crate::server::Method;
use crate::tls::CertificateDraft;

/// Decides how one connection's login goes. Its calls may block. An error ends the login, and its text
/// goes to the client and the log.
pub trait Prompter: Send {
    /// The provider options for listing the keys.
    fn listing_options(&mut self) -> Result<Vec<(String, String)>, String>;

    /// The server wants an assertion by `method`, and `key` is the honest choice. A server may want a
    /// certificate and then SASL, in which case this is called twice.
    fn cue(&mut self, method: Method, key: &ResidentKey) -> Result<Cue, String>;

    /// The provider options for signing, asked for once no other login stands in the way.
    fn signing_options(&mut self) -> Result<Vec<(String, String)>, String>;

    /// The key has signed. `login` is what [`Lie::ReusedChallenge`] and [`Lie::Replay`] take.
    fn signed(&mut self, method: Method, login: &[u8]) -> Result<(), String>;

    /// Whether what was sent so far may be a lie, the key's own included. Its refusal is then final.
    /// This call must not block.
    fn may_have_lied(&self) -> bool;

    /// Under [`Lie::Damage`]: the bytes to send in place of this message, if any.
    #[doc(hidden)]
    fn damage(&mut self, _honest: Draft) -> Result<Option<Vec<u8>>, String> {
        Ok(None)
    }

    /// The same for the certificate around the extension.
    #[doc(hidden)]
    fn damage_certificate(&mut self, honest: CertificateDraft) -> Result<CertificateDraft, String> {
        Ok(honest)
    }

    /// The server has closed the connection in the middle of the login, with no error and no TLS alert.
    #[doc(hidden)]
    fn unanswered(&mut self) {}
}

/// What one of the client's messages holds.
#[doc(hidden)]
#[derive(Debug, Clone)]
pub enum Draft {
    Extension(Assertion, Challenge),
    SaslInitialResponse(Point),
    SaslResponse(Assertion),
}

/// What to send for one assertion. The default is the truth.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Cue {
    /// The key to offer, if not the honest one.
    pub key: Option<ResidentKey>,
    /// The lies to tell.
    pub lies: Vec<Lie>,
}

/// One way in which what the server gets is unsound.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lie {
    /// Sign and name a challenge that the server never issued.
    OtherChallenge,
    /// Sign and name the challenge of this earlier login.
    ReusedChallenge(Vec<u8>),
    /// Send this earlier login again.
    Replay(Vec<u8>),
    /// Send no certificate. Only for fido2tls.
    NoCertificate,
    /// Send a certificate without the extension. Only for fido2tls.
    PlainCertificate,
    /// Send the first half of the extension's value or of the SASL response.
    Truncated,
    /// Show the prompter each message before it is sent.
    #[doc(hidden)]
    Damage,
}

impl Cue {
    /// As much of `bytes` as is to be sent.
    pub(super) fn cut(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.lies.contains(&Lie::Truncated) {
            bytes.truncate(bytes.len() / 2);
        }
        bytes
    }
}

/// The prompter of a client end that never lies.
pub(super) struct Honest;

impl Prompter for Honest {
    fn listing_options(&mut self) -> Result<Vec<(String, String)>, String> {
        Ok(Vec::new())
    }

    fn cue(&mut self, _: Method, _: &ResidentKey) -> Result<Cue, String> {
        Ok(Cue::default())
    }

    fn signing_options(&mut self) -> Result<Vec<(String, String)>, String> {
        Ok(Vec::new())
    }

    fn signed(&mut self, _: Method, _: &[u8]) -> Result<(), String> {
        Ok(())
    }

    fn may_have_lied(&self) -> bool {
        false
    }
}
