//! The three ways a connection goes on after its opening: relayed, cancelling, or dismissed.

use std::io;
use std::pin::pin;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader, copy_buf, sink, split};
use tokio::time::timeout;

use super::Stream;
use crate::wire::Message;

/// The most that one direction holds in memory.
const BUFFER: usize = 32 * 1024;
/// How long a client may go on sending after our last word. Closing over unread bytes would reset
/// the connection, and the client could lose that word.
const LINGER: Duration = Duration::from_secs(1);

/// Copies both ways until the server is done. Its last words are delivered even if it has stopped
/// reading.
pub(crate) async fn relay(client: Stream, server: Stream) {
    let (from_client, to_client) = split(client);
    let (from_server, to_server) = split(server);
    let mut up = pin!(pump(from_client, to_server));
    let mut down = pin!(pump(from_server, to_client));
    tokio::select! {
        () = &mut up => down.await,
        () = &mut down => timeout(LINGER, up).await.unwrap_or(()),
    }
}

/// A broken connection ends as a closed one does: the peers report it to their own users.
async fn pump(from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) {
    let _ = copy_buf(&mut BufReader::with_capacity(BUFFER, from), &mut to).await;
    let _ = to.shutdown().await;
}

/// Sends a cancel request, and waits for the hang-up by which PostgreSQL says that it has acted.
pub(crate) async fn pass_cancel(packet: &[u8], mut server: Stream) -> io::Result<()> {
    server.write_all(packet).await?;
    let _ = server.fill_buf().await;
    Ok(())
}

/// Tells a client, if it still listens, why it goes no further.
pub(crate) async fn dismiss(mut client: Stream, error: &Message) {
    let farewell = async {
        client.write_all(&error.encode()).await?;
        client.shutdown().await?;
        copy_buf(&mut client, &mut sink()).await
    };
    let _ = timeout(LINGER, farewell).await;
}
