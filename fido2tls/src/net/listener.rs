//! A listening TCP or Unix socket.

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use tokio::net::{TcpListener, UnixListener, UnixSocket, UnixStream};

use super::{Address, Stream, stream};

const BACKLOG: u32 = 1024;

/// Where a connection comes from.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Peer {
    /// On a Unix socket, with its process id if the system tells.
    Local(Option<u32>),
    Tcp(SocketAddr),
}

impl fmt::Display for Peer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(_) => formatter.write_str("[local]"),
            Self::Tcp(address) => address.fmt(formatter),
        }
    }
}

pub(super) enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Also returns the address as bound, with the port that the system chose for 0.
    pub async fn bind(address: &Address) -> io::Result<(Self, Address)> {
        if let Some(path) = address.socket_path() {
            remove_if_abandoned(&path).await?;
            let socket = UnixSocket::new_stream()?;
            socket.bind(&path)?;
            // Nobody can connect before `listen`, so the socket is never open to other users.
            fs::set_permissions(&path, Permissions::from_mode(0o600))?;
            return Ok((Self::Unix(socket.listen(BACKLOG)?, path), address.clone()));
        }
        let listener = TcpListener::bind((address.host(), address.port())).await?;
        let bound = listener.local_addr()?;
        Ok((Self::Tcp(listener), Address::new(bound.ip().to_string(), bound.port())))
    }

    pub async fn accept(&self) -> io::Result<(Stream, Peer)> {
        match self {
            Self::Tcp(listener) => {
                let (socket, peer) = listener.accept().await?;
                socket.set_nodelay(true)?;
                Ok((stream(socket), Peer::Tcp(peer)))
            }
            Self::Unix(listener, _) => {
                let (socket, _) = listener.accept().await?;
                let pid = socket.peer_cred().ok().and_then(|peer| peer.pid()?.try_into().ok());
                Ok((stream(socket), Peer::Local(pid.filter(|&pid| pid != 0))))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            // A file that stays is taken over by the next listener.
            let _ = fs::remove_file(path);
        }
    }
}

async fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    if !fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        return Ok(());
    }
    match UnixStream::connect(path).await {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => Ok(()),
    }
}
