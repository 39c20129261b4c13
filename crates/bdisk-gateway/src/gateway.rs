//! Starting and stopping a gateway.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bdisk_agent::Agent;
use bdisk_agent_driver::Task;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

use crate::connection::Connection;
use crate::session::Session;
use crate::shared::Shared;
use crate::{Password, limits, listener};

/// Where a gateway listens, and whom it lets in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The TCP address. One beyond loopback needs a password.
    pub address: Option<SocketAddr>,
    /// The path of a Unix socket.
    pub socket: Option<PathBuf>,
    /// What every client must give to AUTH.
    pub password: Option<Password>,
    /// Connections at one time. Further ones get an error and are closed.
    pub max_clients: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self { address: None, socket: None, password: None, max_clients: limits::CLIENTS }
    }
}

impl Config {
    /// Checks what can be checked without opening anything.
    pub fn check(&self) -> Result<(), Error> {
        match self.address {
            Some(address)
                if self.password.is_none() && !address.ip().to_canonical().is_loopback() =>
            {
                Err(Error::NeedsPassword(address))
            }
            _ => Ok(()),
        }
    }
}

/// Why a gateway did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address is beyond loopback, and there is no password.
    #[error("other hosts can reach {0}, so Redis clients there need a password")]
    NeedsPassword(SocketAddr),
    /// The address or the path cannot be listened on.
    #[error(
        "cannot listen for Redis clients on {0}: {1}; choose another place, or stop what uses it"
    )]
    Listen(String, io::Error),
}

/// Serves Redis clients from an agent, on the current Tokio runtime, until it is dropped.
pub struct Gateway {
    address: Option<SocketAddr>,
    shared: Arc<Shared>,
    _listeners: Vec<Task>,
}

impl Gateway {
    /// Clients can connect once this returns.
    pub async fn start(agent: Agent, config: Config) -> Result<Self, Error> {
        config.check()?;
        let shared = Arc::new(Shared::new(agent, config.password, config.max_clients));
        let (mut address, mut listeners) = (None, Vec::new());
        if let Some(wanted) = config.address {
            let failed = |error| Error::Listen(wanted.to_string(), error);
            let tcp = listen(wanted).map_err(failed)?;
            address = Some(tcp.local_addr().map_err(failed)?);
            listeners.push(Task::spawn(listener::serve(tcp, shared.clone())));
        }
        if let Some(path) = config.socket {
            let failed = |error| Error::Listen(path.display().to_string(), error);
            #[cfg(unix)]
            {
                let socket = listener::unix::Socket::bind(&path).await.map_err(failed)?;
                listeners.push(Task::spawn(listener::serve(socket, shared.clone())));
            }
            #[cfg(not(unix))]
            return Err(failed(io::ErrorKind::Unsupported.into()));
        }
        Ok(Self { address, shared, _listeners: listeners })
    }

    /// Serves one client that came by no listener, until its input ends.
    pub async fn serve(
        &self,
        reader: impl AsyncRead + Unpin,
        writer: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        Connection::new((reader, writer), Session::new(self.shared.clone())).run().await
    }

    /// The TCP address, with the port that was chosen if 0 was asked for.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }
}

/// As `TcpListener::bind`, with a backlog that takes a fleet of clients connecting together.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    use tokio::net::TcpSocket;
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    // On Windows this would let another process take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(1024)
}
