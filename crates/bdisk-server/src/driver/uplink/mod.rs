//! The uplink: from a TCP connection to requests for the engine.

mod admin;
mod connection;
mod forward;
mod handshake;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bdisk_net::tls::Acceptor;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use crate::Error;
use crate::driver::context::Context;
use crate::driver::messages::Input;
use crate::driver::responder::Responder;

const BACKLOG: u32 = 4096;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);
const CATCH_UP_TIME: Duration = Duration::from_secs(1);

/// Waits until the server has been to its store once more. Returns whether it has, in good time.
pub(super) async fn catch_up(context: &Context) -> bool {
    // It waits at the engine for as long as the store is away, however soon this gives up.
    let Ok(permit) = context.accounts.catch_ups.clone().try_acquire_owned() else { return false };
    let (answers, mut answered) = mpsc::unbounded_channel();
    _ = context
        .engine
        .send(Input::CatchUp(Responder { permits: vec![permit], ..Responder::new(1, answers) }));
    matches!(tokio::time::timeout(CATCH_UP_TIME, answered.recv()).await, Ok(Some(_)))
}

pub(super) fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), Error> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Unix this lets a restarted server have its port back. On Windows it would let others take it.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(BACKLOG)?, bound))
    };
    bind().map_err(|cause: std::io::Error| {
        Error::failed(format!(
            "cannot listen on {address}: {cause}; choose another address with --listen"
        ))
    })
}

/// Serves connections until the engine has ended, then gives them `farewell` to send what it answered.
pub(super) async fn serve(
    listener: TcpListener,
    acceptor: Acceptor,
    context: Arc<Context>,
    mut ended: watch::Receiver<bool>,
    farewell: Duration,
) {
    let mut tasks = JoinSet::new();
    // Dropping one of these ends its handshake.
    let mut handshakes = VecDeque::<oneshot::Sender<()>>::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = tasks.join_next() => continue,
            _ = ended.changed() => break,
        };
        let socket = match accepted {
            Ok((socket, _)) => socket,
            Err(error) => {
                tracing::debug!("cannot accept a connection: {error}");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        // At the limit the oldest handshake gives way. Refusing the newest would let idle peers lock everyone out.
        handshakes.retain(|handshake| !handshake.is_closed());
        if handshakes.len() >= context.accounts.handshakes() {
            handshakes.pop_front();
        }
        let (handshake, evicted) = oneshot::channel();
        handshakes.push_back(handshake);

        let (acceptor, context, ended) = (acceptor.clone(), context.clone(), ended.clone());
        tasks.spawn(async move {
            let mut routing = context.routing.clone();
            routing.mark_unchanged();
            let greeted = tokio::select! {
                greeted = handshake::greet(socket, &acceptor, &context) => greeted,
                _ = evicted => None,
            };
            match greeted {
                Some((stream, slot)) => {
                    Box::pin(connection::run(stream, slot, &context, routing, ended)).await
                }
                None => _ = context.refused.fetch_add(1, Relaxed),
            }
        });
    }
    drop((listener, handshakes));
    _ = tokio::time::timeout(farewell, async { while tasks.join_next().await.is_some() {} }).await;
    tasks.shutdown().await;
}
