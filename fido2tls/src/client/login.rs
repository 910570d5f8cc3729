//! One login at the server, by whichever method it asks for.

use tokio::io::AsyncWriteExt;

use super::failure::{Failure, Failures};
use super::proof::{self, Offer};
use super::signer::Turn;
use super::{Client, Prompter};
use crate::assertion::Challenge;
use crate::libpq::{Caller, Line, Next};
use crate::net::Stream;
use crate::sasl::{self, Demand};
use crate::server::Method;
use crate::wire::{AuthRequest, Message, Startup, WireError, code, tag};
use crate::{Identity, tls};

/// A login that the server has not refused so far.
pub(super) struct Progress {
    pub server: Stream,
    /// What the server said before `request`, for the local client to hear.
    pub notices: Vec<u8>,
    /// AuthenticationOk, or the request for a password.
    pub request: Message,
    pub used_sasl: bool,
}

/// Goes as far as the server's verdict on the key. All attempts share the `turn`, and so are one login
/// with one set of lies.
pub(super) async fn log_in(
    client: &Client,
    turn: &mut Turn,
    startup: &Startup,
) -> Result<Progress, Failures> {
    let _place = client.under_way.acquire().await;
    client.dialer.connect(&mut Login { client, turn, startup }).await.map_err(Failures)
}

struct Login<'a> {
    client: &'a Client,
    turn: &'a mut Turn,
    startup: &'a Startup,
}

impl Caller for Login<'_> {
    type Session = Progress;
    type Error = Failure;

    async fn certificate(&mut self, challenge: Challenge) -> Result<Option<Identity>, Failure> {
        proof::certificate(self.turn, challenge).await
    }

    async fn log_in(&mut self, line: Line) -> Result<Progress, Failure> {
        let outcome = self.converse(line).await;
        if let Err(Failure::Server(WireError::Closed | WireError::Io(_))) = outcome {
            let tell = |prompter: &mut dyn Prompter| {
                prompter.unanswered();
                Ok(())
            };
            self.turn.prompt(tell).await?;
        }
        outcome
    }

    fn next(&self, failure: &Failure, usual: Next) -> Next {
        let next = match failure {
            Failure::Refused(error) if error.is_outage() => Next::OtherHost,
            Failure::Refused(_) => Next::OtherEncryption,
            _ => usual,
        };
        // The refusal of a lie is the result of the test. Another attempt could get in without the key.
        let stands = next == Next::OtherEncryption && self.turn.may_have_lied() && !failure.is_by_hba();
        if stands { Next::Stop } else { next }
    }
}

impl Login<'_> {
    async fn converse(&mut self, line: Line) -> Result<Progress, Failure> {
        let Line { stream: mut server, flaw } = line;
        let mut notices = Vec::new();
        // If this fails the server has gone, and what it said first, such as an alert, can still be read.
        let _ = server.write_all(self.startup.packet()).await;
        let answer = Message::read_answer(&mut server, &mut notices).await;
        let mut request = accepted(answer.map_err(|error| self.explain(error))?)?;
        flaw.map_or(Ok(()), Err)?;

        let used_sasl = matches!(request.auth_request(), Some(AuthRequest::Sasl(offer)) if offer.contains(&sasl::MECHANISM));
        if used_sasl {
            self.client.methods.as_ref().map_or(Ok(()), |methods| methods.allow("fido2"))?;
            request = accepted(exchange(&mut server, self.turn, &mut notices).await?)?;
        }
        // The local client has no part in our TLS channel, and so cannot bind to it.
        let request = request.without_channel_binding().ok_or(Failure::ChannelBinding)?;
        Ok(Progress { server, notices, request, used_sasl })
    }

    /// Under TLS 1.3, a server's objection to a certificate arrives in place of its first answer.
    fn explain(&self, error: WireError) -> Failure {
        match error {
            WireError::Io(cause) if tls::explain_io(&cause).contains("alert") => {
                Failure::CertificateRefused(tls::explain_io(&cause))
            }
            // One that has had a proof may hang up in order to refuse it.
            _ if self.turn.was_asked() || self.client.dialer.presents() => error.into(),
            WireError::Closed | WireError::Io(_) => Failure::Gone(error),
            _ => error.into(),
        }
    }
}

fn accepted(answer: Message) -> Result<Message, Failure> {
    if answer.tag == tag::ERROR { Err(Failure::Refused(answer)) } else { Ok(answer) }
}

/// Plays SASL `FIDO2`, and gives the server's answer to it.
async fn exchange(
    server: &mut Stream,
    turn: &mut Turn,
    for_client: &mut Vec<u8>,
) -> Result<Message, Failure> {
    let offer = Offer::make(turn, Method::Fido2).await?;
    Message::sasl_response(offer.sasl_initial_response(turn).await?).write(server).await?;
    let answer = Message::read_answer(server, for_client).await?;
    let demand = match answer.auth_request() {
        Some(AuthRequest::SaslContinue(payload)) => Demand::decode(payload)?,
        // The reference server refuses an unknown key at this point.
        _ if answer.tag == tag::ERROR => return Ok(answer),
        _ if answer.body == code::OK.to_be_bytes() => return Err(Failure::EarlySuccess),
        _ => return Err(WireError::Unexpected(answer.tag).into()),
    };
    // A server that finds it too long may refuse it and go before all of it is written.
    let _ = Message::sasl_response(offer.sasl_response(turn, demand).await?).write(server).await;
    Ok(Message::read_answer(server, for_client).await?)
}
