//! A connection up to its start-up packet: encryption, or a request to cancel.

use std::mem;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt};

use super::Server;
use super::handshake::{self, Presented};
use super::lie::{Lie, Point};
use super::refusal::Refusal;
use crate::Error;
use crate::net::{self, Stream, pass_cancel};
use crate::table::Moment;
use crate::wire::{Opening, Startup, WireError};

/// The first byte of a TLS record that holds a handshake. No start-up packet is that long.
const DIRECT_TLS: u8 = 0x16;

/// A finished handshake.
pub(super) struct Secured {
    pub presented: Presented,
    /// Read just before the handshake made its challenge. A failure waits for the start-up packet,
    /// since libpq shows no error that comes before TLS.
    pub began: Result<Moment, Error>,
    /// What was told in place of the request for a certificate.
    pub lie: Option<Lie>,
}

/// Gives `None` if no login was asked for.
pub(super) async fn read(
    server: &Server,
    client: &mut Stream,
) -> Result<Option<(Startup, Option<Secured>)>, Refusal> {
    let mut secured = match client.fill_buf().await {
        // Port probes are not worth a line in the log.
        Ok([]) | Err(_) => return Ok(None),
        Ok([DIRECT_TLS, ..]) => Some(secure(server, client, true).await?),
        Ok(_) => None,
    };
    let mut declined_gss = false;
    loop {
        match Opening::read(client).await? {
            Opening::Startup(startup) => return Ok(Some((startup, secured))),
            Opening::Cancel(packet) => return cancel(server, client, &packet).await.map(|()| None),
            Opening::SslRequest if secured.is_none() => {
                client.write_all(b"S").await?;
                secured = Some(secure(server, client, false).await?);
            }
            Opening::GssRequest if secured.is_none() && !declined_gss => {
                client.write_all(b"N").await?;
                declined_gss = true;
            }
            Opening::SslRequest | Opening::GssRequest => return Err(WireError::RepeatedRequest.into()),
        }
    }
}

async fn secure(server: &Server, client: &mut Stream, direct: bool) -> Result<Secured, Refusal> {
    // From here on nothing may be sent in the clear, not even that the time is up.
    let mut plain = mem::replace(client, net::stream(tokio::io::empty()));
    // There is no challenge until the client says hello, however long it waits.
    plain.fill_buf().await?;
    let lie = if server.has_fido2tls { server.lie_at(Point::Certificate).await? } else { None };
    let began = server.ledger.now().await;
    *client = plain;
    let presented = handshake::accept(&server.tls, client, direct, lie.is_none()).await?;
    Ok(Secured { presented, began, lie })
}

/// A cancel request needs no key: it proves itself with a secret that PostgreSQL checks.
async fn cancel(server: &Server, client: &mut Stream, packet: &[u8]) -> Result<(), Refusal> {
    let pass = |upstream| async { Ok(pass_cancel(packet, upstream).await.map_err(WireError::from)?) };
    server.upstream.connect(pass).await.map_err(Refusal::Upstream)?;
    // The client takes a clean close for its answer, if it has waited for one.
    let _ = client.shutdown().await;
    Ok(())
}
