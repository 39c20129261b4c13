//! The listening sockets, and the admission of clients.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, tcp};
use tokio::task::JoinSet;

use crate::connection::Connection;
use crate::session::Session;
use crate::shared::Shared;

/// After a failed accept, which is mostly for lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

pub(crate) trait Listener: Send + Sync + 'static {
    type Reader: AsyncRead + Unpin + Send;
    type Writer: AsyncWrite + Unpin + Send;

    fn next(&self) -> impl Future<Output = io::Result<(Self::Reader, Self::Writer)>> + Send;
}

/// Serves clients. Dropping the future closes their connections.
pub(crate) async fn serve(listener: impl Listener, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    loop {
        let mut halves = match listener.next().await {
            Ok(halves) => halves,
            Err(error) => {
                tracing::warn!("cannot accept a Redis client: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        while connections.try_join_next().is_some() {}
        let Ok(slot) = shared.client_slots.clone().try_acquire_owned() else {
            // A new socket has room for this, and the client is turned away whether or not it arrives.
            _ = halves.1.write_all(b"-ERR max number of clients reached\r\n").await;
            continue;
        };
        let connection = Connection::new(halves, Session::new(shared.clone()));
        connections.spawn(async move {
            if let Err(error) = connection.run().await {
                tracing::debug!("a Redis client's connection ended: {error}");
            }
            drop(slot);
        });
    }
}

impl Listener for TcpListener {
    type Reader = tcp::OwnedReadHalf;
    type Writer = tcp::OwnedWriteHalf;

    async fn next(&self) -> io::Result<(Self::Reader, Self::Writer)> {
        let (stream, _) = self.accept().await?;
        // Both fail only on a connection that has gone already, which its first read will tell.
        _ = stream.set_nodelay(true);
        _ = socket2::SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
        Ok(stream.into_split())
    }
}

/// Frees the client_slots of clients whose hosts have vanished, as soon as Redis would.
const KEEPALIVE: socket2::TcpKeepalive =
    socket2::TcpKeepalive::new().with_time(Duration::from_secs(300));

#[cfg(unix)]
pub(crate) mod unix {
    use std::os::unix::fs::FileTypeExt;
    use std::path::{Path, PathBuf};
    use std::{fs, io};

    use tokio::net::{UnixListener, UnixStream, unix};

    /// A Unix socket, whose file is removed when it is dropped.
    pub(crate) struct Socket {
        listener: UnixListener,
        path: PathBuf,
    }

    impl Socket {
        /// Replaces a socket that a killed process left behind, and nothing else.
        pub(crate) async fn bind(path: &Path) -> io::Result<Self> {
            let is_socket =
                fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
            let is_refusal = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
            if is_socket && UnixStream::connect(path).await.is_err_and(is_refusal) {
                fs::remove_file(path)?;
            }
            Ok(Self { listener: UnixListener::bind(path)?, path: path.into() })
        }
    }

    impl super::Listener for Socket {
        type Reader = unix::OwnedReadHalf;
        type Writer = unix::OwnedWriteHalf;

        async fn next(&self) -> io::Result<(Self::Reader, Self::Writer)> {
            Ok(self.listener.accept().await?.0.into_split())
        }
    }

    impl Drop for Socket {
        fn drop(&mut self) {
            // If it stays, the next bind replaces it.
            _ = fs::remove_file(&self.path);
        }
    }
}
