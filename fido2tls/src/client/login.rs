//! One login at the server, by whichever method it asks for.

use tokio::io::AsyncWriteExt;

use super::Client;
use super::failure::Failure;
use super::proof::Offer;
use super::signer::Turn;
use crate::net::Stream;
use crate::sasl::{self, Demand};
use crate::server::Method;
use crate::wire::{AuthRequest, Message, Startup, WireError, tag};

/// Goes as far as the server's verdict on the key. Gives the connection, and what the local client
/// must hear first: AuthenticationOk, the server's FATAL, or its request for a password.
pub(super) async fn log_in(
    client: &Client,
    turn: &mut Turn,
    startup: &Startup,
) -> Result<(Stream, Vec<u8>), Failure> {
    let _place = client.under_way.acquire().await;
    let mut server = client.dialer.dial(Some(turn)).await?;
    server.write_all(startup.packet()).await.map_err(WireError::from)?;

    let mut for_client = Vec::new();
    let mut answer = Message::read_answer(&mut server, &mut for_client).await?;
    if matches!(answer.auth_request(), Some(AuthRequest::Sasl(offer)) if offer.contains(&sasl::MECHANISM)) {
        answer = exchange(&mut server, turn, &mut for_client).await?;
    }
    for_client.extend(without_channel_binding(answer)?.encode());
    Ok((server, for_client))
}

/// Plays SASL `FIDO2`, and gives the server's answer to it.
async fn exchange(
    server: &mut Stream,
    turn: &mut Turn,
    for_client: &mut Vec<u8>,
) -> Result<Message, Failure> {
    let offer = Offer::make(turn, Method::Fido2).await?;
    Message::sasl_response(sasl::encode_initial(&offer.point())).write(server).await?;
    let answer = Message::read_answer(server, for_client).await?;
    let demand = match answer.auth_request() {
        Some(AuthRequest::SaslContinue(payload)) => Demand::decode(payload)?,
        // The reference server refuses an unknown key at this point.
        _ if answer.tag == tag::ERROR => return Ok(answer),
        _ => return Err(WireError::Unexpected(answer.tag).into()),
    };
    Message::sasl_response(offer.sasl_response(turn, demand).await?).write(server).await?;
    Ok(Message::read_answer(server, for_client).await?)
}

/// The local client has no TLS channel to bind to, and libpq gives up if it is offered one.
fn without_channel_binding(answer: Message) -> Result<Message, Failure> {
    let Some(AuthRequest::Sasl(mut offer)) = answer.auth_request() else { return Ok(answer) };
    offer.retain(|mechanism| !mechanism.ends_with(b"-PLUS"));
    if offer.is_empty() { Err(Failure::ChannelBinding) } else { Ok(AuthRequest::Sasl(offer).into()) }
}
