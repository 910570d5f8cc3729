//! One local client's connection.

use std::future::pending;
use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::Client;
use super::failure::Failure;
use super::login::log_in;
use super::signer::Turn;
use crate::net::{Expired, Incoming, Peer, Stream, Ticket, dismiss, pass_cancel, relay};
use crate::wire::{Opening, WireError};

pub(super) async fn run(client: Arc<Client>, incoming: Incoming) {
    let Incoming { client: mut local, ticket, peer } = incoming;
    match open(&client, &mut local, peer, ticket).await {
        Ok(Some(server)) => relay(local, server).await,
        Ok(None) | Err(Failure::Client(WireError::Closed | WireError::Io(_))) => {}
        Err(failure) => {
            client.log.line(format_args!("{failure}"));
            dismiss(local, &failure.answer()).await;
        }
    }
}

/// Gives the server's connection once there is something to relay.
async fn open(
    client: &Client,
    local: &mut Stream,
    peer: Peer,
    mut ticket: Ticket,
) -> Result<Option<Stream>, Failure> {
    let request = ticket.bound(async { read_request(local).await.map_err(Failure::Client) }).await?;
    // A client that has said what it wants may queue for the key without being crowded out.
    drop(ticket);
    let patience = client.limits.auth_timeout;
    let pid = if let Peer::Local(pid) = peer { pid } else { None };
    let mut turn = Turn::new(client.signer.clone(), pid);
    let outcome = timeout(patience, serve(client, &mut turn, local, request)).await;
    let expired = Expired::Timeout(patience);
    outcome.map_err(|_| if turn.is_queued() { Failure::Queued(expired) } else { expired.into() })?
}

/// Reads the start-up packet or cancel request, declining each kind of encryption on the way.
async fn read_request(local: &mut Stream) -> Result<Opening, WireError> {
    let mut request = Opening::read(local).await?;
    for _ in 0..2 {
        if matches!(request, Opening::SslRequest | Opening::GssRequest) {
            local.write_all(b"N").await?;
            request = Opening::read(local).await?;
        }
    }
    Ok(request)
}

async fn serve(
    client: &Client,
    turn: &mut Turn,
    local: &mut Stream,
    request: Opening,
) -> Result<Option<Stream>, Failure> {
    match request {
        Opening::Startup(startup) => {
            let (server, first_words) = tokio::select! {
                login = log_in(client, turn, &startup) => login?,
                () = hang_up(local) => return Ok(None),
            };
            local.write_all(&first_words).await.map_err(|error| Failure::Client(error.into()))?;
            Ok(Some(server))
        }
        Opening::Cancel(packet) => {
            pass_cancel(&packet, client.dialer.dial(None).await?).await.map_err(WireError::from)?;
            Ok(None)
        }
        Opening::SslRequest | Opening::GssRequest => Err(Failure::Client(WireError::RepeatedRequest)),
    }
}

/// Ends when the client has gone, so that its login does not keep the others waiting.
async fn hang_up(local: &mut Stream) {
    if local.fill_buf().await.is_ok_and(|early| !early.is_empty()) {
        pending().await
    }
}
