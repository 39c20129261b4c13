//! A read-only view of a server or an agent: metrics, a health check and a dashboard.

mod catalogue;
mod metrics;
mod routes;
mod subject;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use anyhow::anyhow;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

pub(crate) use self::subject::Subject;

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7402);
const CONNECTIONS: usize = 64;
/// How long a connection lives. It carries one request.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const REQUEST_BYTES: usize = 32 << 10;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// The value of `--http`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Setting {
    Off,
    At(SocketAddr),
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        let expected = |_| format!("expected ADDR:PORT, such as {DEFAULT_ADDRESS}, or `off`");
        text.parse().map(Self::At).map_err(expected)
    }
}

/// A port that is ours, and not answered yet. Taking it first lets a command fail before it has changed anything.
pub(crate) struct Port {
    listener: TcpListener,
    address: SocketAddr,
}

impl Port {
    /// The port that the user asked for.
    pub(crate) async fn open(setting: Setting) -> anyhow::Result<Option<Self>> {
        let Setting::At(address) = setting else { return Ok(None) };
        let listener = TcpListener::bind(address).await.map_err(|cause| {
            anyhow!("cannot serve HTTP on {address}: {cause}; choose another address with --http")
        })?;
        Ok(Some(Self { address: listener.local_addr()?, listener }))
    }

    /// The default port if it is free. A database should not stay down for want of a dashboard nobody asked for.
    pub(crate) async fn open_default() -> Option<Self> {
        Self::open(Setting::At(DEFAULT_ADDRESS)).await.unwrap_or_else(|error| {
            tracing::warn!("going on without the dashboard and metrics: {error}");
            None
        })
    }

    /// Answers requests until the runtime ends, and returns where.
    pub(crate) fn serve(self, subject: Subject) -> SocketAddr {
        tokio::spawn(accept(self.listener, routes::router(subject, self.address.ip())));
        self.address
    }
}

/// `axum::serve` would bound neither the number of connections nor their time.
async fn accept(listener: TcpListener, router: Router) {
    let mut connections = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        // The oldest gives way, or idle peers could make the health check fail.
        connections.retain(|connection| !connection.is_finished());
        if connections.len() == CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
        }
        connections.push_back(tokio::spawn(converse(stream, router.clone())).abort_handle());
    }
}

async fn converse(stream: TcpStream, router: Router) {
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    // A peer that is slow, rude or gone harms only itself.
    _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
}
