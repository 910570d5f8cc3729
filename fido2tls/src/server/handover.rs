//! Starts an accepted client's session on PostgreSQL.

use std::io;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::refusal::Refusal;
use super::{Method, Server};
use crate::net::Stream;
use crate::wire::{AuthRequest, Message, Startup, WireError};

/// Sends the client's own start-up packet, and passes PostgreSQL's first answer back: its verdict,
/// or its request for a second factor.
pub(super) async fn log_in(
    server: &Server,
    startup: &Startup,
    client: &mut Stream,
) -> Result<Stream, Refusal> {
    let mut for_client = Vec::new();
    let first_answer = async {
        let mut upstream = server.upstream.connect().await?;
        upstream.write_all(startup.packet()).await?;
        Ok((Message::read_answer(&mut upstream, &mut for_client).await?, upstream))
    };
    let (answer, upstream) = timeout(server.limits.auth_timeout, first_answer)
        .await
        .unwrap_or_else(|_| Err(WireError::Io(io::ErrorKind::TimedOut.into())))
        .map_err(Refusal::Upstream)?;
    let asks_for_sasl = matches!(answer.auth_request(), Some(AuthRequest::Sasl(_)));
    if asks_for_sasl && server.policy.method == Method::Fido2 && !server.policy.allow_second_sasl {
        return Err(Refusal::SecondSasl);
    }
    for_client.extend(answer.encode());
    client.write_all(&for_client).await?;
    Ok(upstream)
}
