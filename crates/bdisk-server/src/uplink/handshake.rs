//! From a TCP connection to a known ticket.

use bdisk_net::tls::{Acceptor, ServerStream};
use bdisk_net::{Secret, frame};
use bdisk_wire::uplink::{self, Greeting, Hello, Refusal, RefusalKind, Welcome};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::accounts::Seat;
use crate::engine::Input;
use crate::server::Shared;

/// `None` if the peer was refused, or too slow, or went away.
pub(super) async fn greet(
    socket: TcpStream,
    acceptor: &Acceptor,
    shared: &Shared,
) -> Option<(ServerStream, Seat)> {
    let greet = async {
        // A peer that says nothing costs no TLS state.
        socket.readable().await.ok()?;
        Box::pin(exchange(socket, acceptor, shared)).await
    };
    tokio::time::timeout(shared.accounts.limits.handshake_time, greet).await.ok()?
}

async fn exchange(
    socket: TcpStream,
    acceptor: &Acceptor,
    shared: &Shared,
) -> Option<(ServerStream, Seat)> {
    let mut stream = acceptor.accept(socket).await.ok()?;
    let hello = frame::read(&mut stream, uplink::HELLO_BYTES).await.ok().flatten();
    let (greeting, seat): (Greeting, _) = match admit(hello, shared).await {
        Ok((welcome, seat)) => (Ok(welcome), Some(seat)),
        Err(refusal) => (Err(refusal), None),
    };
    let mut bytes = Vec::new();
    frame::append(&mut bytes, &bdisk_wire::encode(&greeting));
    stream.write_all(&bytes).await.ok()?;
    stream.flush().await.ok()?;
    Some((stream, seat?))
}

async fn admit(hello: Option<Vec<u8>>, shared: &Shared) -> Result<(Welcome, Seat), Refusal> {
    let hello = hello.and_then(|bytes| bdisk_wire::decode::<Hello>(&bytes).ok());
    let hello = hello
        .filter(|hello| hello.version > 0)
        .ok_or_else(|| RefusalKind::Denied.because("a connection must begin with a ticket"))?;
    let (seat, key) = shared.accounts.admit(&Secret(hello.token))?;
    let progress = shared.ask(Input::Progress).await;
    let (time, durable) =
        progress.ok_or_else(|| RefusalKind::Busy.because("the server is stopping"))?;
    let welcome = Welcome {
        version: hello.version.min(uplink::VERSION),
        epoch: shared.lineage.epoch,
        run: shared.lineage.run,
        position: durable.position,
        time,
        key_generation: key.generation,
        key: key.secret.0,
    };
    Ok((welcome, seat))
}
