//! Starts an accepted client's session on PostgreSQL.

use std::io;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::hba::Access;
use super::refusal::Refusal;
use super::{Method, Server};
use crate::net::{self, Stream};
use crate::upstream::{Setback, Setbacks};
use crate::wire::{AuthRequest, Message, Startup, WireError, tag};

/// A login that has met this end's demands.
pub(super) struct Admitted {
    pub startup: Startup,
    pub access: Access,
    pub tls: bool,
}

/// Sends the client's own start-up packet, and passes PostgreSQL's first answer back: its verdict,
/// or its request for a second factor. After an error, the connection that it gives is closed.
pub(super) async fn log_in(
    server: &Server,
    admitted: &Admitted,
    client: &mut Stream,
) -> Result<Stream, Refusal> {
    let attempts = server.upstream.connect(|upstream| first_answer(upstream, &admitted.startup));
    let outcome = timeout(server.limits.auth_timeout, attempts).await;
    let timed_out = |_| Err(Setbacks(vec![WireError::Io(io::ErrorKind::TimedOut.into()).into()]));
    let (upstream, mut for_client, answer) = match outcome.unwrap_or_else(timed_out) {
        Ok(answered) => answered,
        Err(setbacks) => last_refusal(&setbacks)
            .map(|(earlier, error)| (net::stream(tokio::io::empty()), earlier, error))
            .ok_or(Refusal::Upstream(setbacks))?,
    };
    let asks_for_sasl = matches!(answer.auth_request(), Some(AuthRequest::Sasl(_)));
    if asks_for_sasl && admitted.access == Access::Key(Method::Fido2) && !server.policy.allow_second_sasl {
        return Err(Refusal::SecondSasl);
    }
    // libpq gives up if it is offered channel binding without TLS.
    let answer = if admitted.tls { Some(answer) } else { answer.without_channel_binding() };
    for_client.extend(answer.ok_or(Refusal::NoTls)?.encode());
    client.write_all(&for_client).await?;
    Ok(upstream)
}

async fn first_answer(
    mut upstream: Stream,
    startup: &Startup,
) -> Result<(Stream, Vec<u8>, Message), Setback> {
    upstream.write_all(startup.packet()).await.map_err(WireError::from)?;
    let mut earlier = Vec::new();
    match Message::read_answer(&mut upstream, &mut earlier).await? {
        error if error.tag == tag::ERROR => Err(Setback::Refused { error, earlier }),
        request => Ok((upstream, earlier, request)),
    }
}

fn last_refusal(setbacks: &Setbacks) -> Option<(Vec<u8>, Message)> {
    setbacks.0.iter().rev().find_map(|setback| match setback {
        Setback::Refused { error, earlier } => Some((earlier.clone(), error.clone())),
        _ => None,
    })
}
