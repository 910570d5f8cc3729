//! One local client's connection.

use std::future::pending;
use std::io;
use std::pin::Pin;
use std::sync::Arc;

use openssl::ssl::{Ssl, SslContext};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Client;
use super::failure::{Failure, Failures};
use super::login::{Progress, log_in};
use super::signer::Turn;
use crate::libpq::{Caller, Line, Next};
use crate::net::{self, Expired, Incoming, Peer, Stream, Ticket, dismiss, pass_cancel, relay};
use crate::tls;
use crate::wire::{Opening, Startup, WireError};

pub(super) async fn run(client: Arc<Client>, incoming: Incoming) {
    let Incoming { client: mut local, ticket, peer } = incoming;
    let failures = match open(&client, &mut local, peer, ticket).await {
        Ok(Some(server)) => return relay(local, server).await,
        Ok(None) => return,
        Err(failures) => failures,
    };
    for failure in &failures.0 {
        match failure {
            Failure::Client(WireError::Closed | WireError::Io(_)) => return,
            Failure::Refused(_) => {}
            _ => client.log.line(format_args!("{failure}")),
        }
    }
    if let Some(answer) = failures.answer() {
        dismiss(local, &answer).await;
    }
}

/// Gives the server's connection once there is something to relay.
async fn open(
    client: &Client,
    local: &mut Stream,
    peer: Peer,
    mut ticket: Ticket,
) -> Result<Option<Stream>, Failures> {
    let request = ticket.bound(async { read_request(client, local).await.map_err(Failure::Client) }).await?;
    // A client that has said what it wants may queue for the key without being crowded out.
    drop(ticket);
    match request {
        Opening::Startup(startup) => start_session(client, local, peer, &startup).await.map(Some),
        Opening::Cancel(packet) => cancel(client, packet).await.map(|()| None),
        Opening::SslRequest | Opening::GssRequest => Err(Failure::Client(WireError::RepeatedRequest).into()),
    }
}

/// Reads the start-up packet or cancel request, answering each request for encryption on the way.
async fn read_request(client: &Client, local: &mut Stream) -> Result<Opening, WireError> {
    let mut request = Opening::read(local).await?;
    for _ in 0..2 {
        match (&request, &client.local_tls) {
            (Opening::SslRequest, Some(context)) => {
                local.write_all(b"S").await?;
                accept_tls(context, local).await?;
                return Opening::read(local).await;
            }
            (Opening::SslRequest | Opening::GssRequest, _) => local.write_all(b"N").await?,
            _ => break,
        }
        request = Opening::read(local).await?;
    }
    Ok(request)
}

async fn accept_tls(context: &SslContext, local: &mut Stream) -> io::Result<()> {
    let mut stream = tls::wrap(Ssl::new(context)?, local)?;
    Pin::new(&mut stream).accept().await.map_err(io::Error::other)?;
    *local = net::stream(stream);
    Ok(())
}

async fn start_session(
    client: &Client,
    local: &mut Stream,
    peer: Peer,
    startup: &Startup,
) -> Result<Stream, Failures> {
    let patience = client.limits.auth_timeout;
    let expired = || Expired::Timeout(patience);
    let pid = if let Peer::Local(pid) = peer { pid } else { None };
    let mut turn = Turn::new(client.signer.clone(), pid);
    let outcome = tokio::select! {
        outcome = timeout(patience, log_in(client, &mut turn, startup)) => outcome,
        () = hang_up(local) => return Err(Failure::Client(WireError::Closed).into()),
    };
    let Progress { mut server, notices, mut request, used_sasl } = outcome.map_err(|_| match () {
        () if turn.is_queued() => Failure::Queued(expired()),
        () if turn.was_asked() => expired().into(),
        () => Failure::Silent(expired()),
    })??;
    drop(turn);

    local.write_all(&notices).await.map_err(|error| Failure::Client(error.into()))?;
    if let Some(methods) = &client.methods {
        let verdict = timeout(patience, methods.oversee(request, used_sasl, local, &mut server));
        request = verdict.await.map_err(|_| expired())??;
    }
    request.write(local).await.map_err(Failure::Client)?;
    Ok(server)
}

/// The request does not say which host has the session, so each gets it. The others do not know its key.
async fn cancel(client: &Client, packet: Vec<u8>) -> Result<(), Failures> {
    let mut requests = JoinSet::new();
    for dialer in client.dialer.each_host() {
        let mut cancel = Cancel(packet.clone());
        requests.spawn(async move { dialer.connect(&mut cancel).await });
    }
    let patience = client.limits.auth_timeout;
    let outcomes = timeout(patience, requests.join_all()).await.map_err(|_| Expired::Timeout(patience))?;
    outcomes.into_iter().reduce(Result::or).unwrap_or(Ok(())).map_err(Failures)
}

struct Cancel(Vec<u8>);

impl Caller for Cancel {
    type Session = ();
    type Error = Failure;

    async fn log_in(&mut self, line: Line) -> Result<(), Failure> {
        Ok(pass_cancel(&self.0, line.stream).await.map_err(WireError::from)?)
    }

    fn next(&self, _: &Failure, usual: Next) -> Next {
        usual
    }
}

/// Ends when the client has gone, so that its login does not keep the others waiting.
async fn hang_up(local: &mut Stream) {
    if local.fill_buf().await.is_ok_and(|early| !early.is_empty()) {
        pending().await
    }
}
