//! Starts an accepted client's session on PostgreSQL.

use std::io;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::hba::Access;
use super::refusal::Refusal;
use super::{Method, Server};
use crate::net::Stream;
use crate::wire::{AuthRequest, Message, Startup, WireError};

/// A login that has met this end's demands.
pub(super) struct Admitted {
    pub startup: Startup,
    pub access: Access,
    pub tls: bool,
}

/// Sends the client's own start-up packet, and passes PostgreSQL's first answer back: its verdict,
/// or its request for a second factor.
pub(super) async fn log_in(
    server: &Server,
    admitted: &Admitted,
    client: &mut Stream,
) -> Result<Stream, Refusal> {
    let mut for_client = Vec::new();
    let first_answer = async {
        let mut upstream = server.upstream.connect().await?;
        upstream.write_all(admitted.startup.packet()).await?;
        Ok((Message::read_answer(&mut upstream, &mut for_client).await?, upstream))
    };
    let (answer, upstream) = timeout(server.limits.auth_timeout, first_answer)
        .await
        .unwrap_or_else(|_| Err(WireError::Io(io::ErrorKind::TimedOut.into())))
        .map_err(Refusal::Upstream)?;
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
