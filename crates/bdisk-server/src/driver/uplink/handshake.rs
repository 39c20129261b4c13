//! From a TCP connection to a known ticket.

use std::time::Duration;

use bdisk_net::tls::{Acceptor, ServerStream};
use bdisk_net::{Secret, frame};
use bdisk_text::units::format_duration;
use bdisk_wire::uplink::{self, Greeting, Hello, Refusal, RefusalKind, Welcome};
use bytes::Bytes;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use crate::driver::accounts::ConnectionSlot;
use crate::driver::context::Context;
use crate::driver::messages::Input;

/// How long a peer that ran out of time has to take the refusal that says so.
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// Keeps any setting from overflowing an `Instant`.
const LONGEST_TIME: Duration = Duration::from_secs(3600);

/// Returns the slot with the run that the peer was told of. `None` if the peer was refused, or too slow, or went away.
pub(super) async fn greet(
    socket: TcpStream,
    acceptor: &Acceptor,
    context: &Context,
) -> Option<(ServerStream, (ConnectionSlot, u32))> {
    let deadline = Instant::now() + context.accounts.limits.handshake_time.min(LONGEST_TIME);
    // A peer that says nothing costs no TLS state.
    timeout_at(deadline, socket.readable()).await.ok()?.ok()?;
    let exchange = Box::pin(exchange(socket, acceptor, context, deadline));
    timeout_at(deadline + REFUSAL_TIME, exchange).await.ok()?
}

async fn exchange(
    socket: TcpStream,
    acceptor: &Acceptor,
    context: &Context,
    deadline: Instant,
) -> Option<(ServerStream, (ConnectionSlot, u32))> {
    let mut stream = timeout_at(deadline, acceptor.accept(socket)).await.ok()?.ok()?;
    let admitted = match timeout_at(deadline, frame::read(&mut stream, uplink::HELLO_BYTES)).await {
        Ok(hello) => admit(hello.ok().flatten(), context).await,
        Err(_) => {
            let limit = format_duration(context.accounts.limits.handshake_time);
            Err(RefusalKind::Busy.because(format!("no ticket arrived within the limit of {limit}")))
        }
    };
    let (greeting, slot): (Greeting, _) = match admitted {
        Ok((welcome @ Welcome { run, .. }, slot)) => (Ok(welcome), Some((slot, run))),
        Err(refusal) => (Err(refusal), None),
    };
    frame::write(&mut stream, &bdisk_wire::encode(&greeting)).await.ok()?;
    Some((stream, slot?))
}

async fn admit(
    hello: Option<Bytes>,
    context: &Context,
) -> Result<(Welcome, ConnectionSlot), Refusal> {
    let hello = hello.and_then(|bytes| bdisk_wire::decode::<Hello>(&bytes).ok());
    let hello = hello
        .filter(|hello| hello.version > 0)
        .ok_or_else(|| RefusalKind::Denied.because("a connection must begin with a ticket"))?;
    let token = Secret(hello.token);
    let (slot, key) = match context.accounts.admit(&token) {
        // Another cell may have issued it a moment ago, and a denial is for good.
        Err(Refusal { kind: RefusalKind::Denied, .. }) if context.store_url.is_some() => {
            if !super::catch_up(context).await {
                let cause = "the cell does not know the ticket, and cannot reach its store to ask";
                return Err(RefusalKind::Busy.because(cause));
            }
            context.accounts.admit(&token)
        }
        admitted => admitted,
    }?;
    let welcome = context.ask(Input::Welcome).await;
    let welcome = Welcome {
        version: hello.version.min(uplink::VERSION),
        key_generation: key.generation,
        key: key.secret.0,
        ..welcome.ok_or_else(|| RefusalKind::Busy.because("the server is stopping"))?
    };
    Ok((welcome, slot))
}
