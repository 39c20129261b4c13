//! A follower's way to the leader, for one agent.
//!
//! It connects with that agent's own token, so the leader applies the same rights and limits as to an agent of its
//! own, and cells need no trust in each other. It never sends anything twice: when answers may be lost it ends the
//! agent's connection, and the agent, which then knows that it is in doubt, sends again.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use bdisk_net::tls::{self, ClientStream};
use bdisk_net::{Secret, frame};
use bdisk_wire::limits::MESSAGE_BYTES;
use bdisk_wire::uplink::{
    self, Commit, Greeting, Hello, Refusal, RefusalKind, Reply, Request, Tagged,
};
use bdisk_wire::{RemoteClock, decode, encode};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use crate::driver::clock;
use crate::driver::context::Context;
use crate::driver::messages::Route;
use crate::driver::responder::Responder;

const CONNECT_TIME: Duration = Duration::from_secs(2);
/// How long requests are refused as busy before the agent is hung up on, so that it looks for another cell.
const PATIENCE: Duration = Duration::from_secs(2);
/// An unused connection is closed after one or two of these, so that the leader holds those of recent writers only.
const IDLE_TIME: Duration = Duration::from_secs(5);

/// Each holds a permit of its connection, which bounds the queue.
pub(super) type Requests = mpsc::UnboundedReceiver<(Responder, Request)>;
type Unanswered = Mutex<HashMap<u64, Responder>>;

/// Ends with the reason to hang up on the agent.
pub(super) async fn run(
    context: &Context,
    route: Route,
    token: &Secret,
    mut requests: Requests,
) -> Option<Refusal> {
    let mut failing_since = None;
    loop {
        let first = requests.recv().await?;
        match Box::pin(connect(context, route, token)).await {
            Ok((stream, leader_clock)) => {
                failing_since = None;
                if let Err(refusal) =
                    Box::pin(relay(stream, leader_clock, first, &mut requests)).await
                {
                    return Some(refusal);
                }
            }
            Err(refusal) => {
                let since = failing_since.get_or_insert_with(Instant::now);
                if refusal.kind != RefusalKind::Busy || since.elapsed() > PATIENCE {
                    return Some(refusal);
                }
                let queued = std::iter::from_fn(|| requests.try_recv().ok());
                for (responder, _) in [first].into_iter().chain(queued) {
                    responder.answer(refusal.clone().into());
                }
            }
        }
    }
}

async fn connect(
    context: &Context,
    route: Route,
    token: &Secret,
) -> Result<(ClientStream, RemoteClock), Refusal> {
    let Route::Leader { address, run } = route else {
        return Err(RefusalKind::Busy.because("no server leads; check that PostgreSQL runs"));
    };
    let greet = async {
        let mut stream = tls::connect(address, context.certificate_sha256).await.ok()?;
        let hello = Hello { version: uplink::VERSION, token: token.0 };
        frame::write(&mut stream, &encode(&hello)).await.ok()?;
        let greeting = frame::read(&mut stream, MESSAGE_BYTES).await.ok()??;
        Some((stream, decode::<Greeting>(&greeting).ok()?))
    };
    match timeout(CONNECT_TIME, greet).await.ok().flatten() {
        // In another run it may be a follower, which would pass the request on, or back.
        Some((stream, Ok(welcome))) if (welcome.epoch, welcome.run) == (context.epoch, run) => {
            Ok((stream, RemoteClock::new(clock::now(), welcome.time)))
        }
        Some((_, Err(refusal))) => Err(refusal),
        _ => Err(RefusalKind::Busy.because(format!(
            "this cell cannot reach the leader at {address}; if that lasts, check the leader's --peer-address"
        ))),
    }
}

/// Carries requests until the connection is idle, or ends. That is an error if the agent has to know.
async fn relay(
    stream: ClientStream,
    leader_clock: RemoteClock,
    (responder, first): (Responder, Request),
    requests: &mut Requests,
) -> Result<(), Refusal> {
    let (reader, writer) = tokio::io::split(stream);
    let unanswered = Unanswered::new(HashMap::from([(1, responder)]));
    let leader_clock = Mutex::new(leader_clock);
    tokio::select! {
        biased;
        Err(refusal) = pass_answers(reader, &unanswered, &leader_clock) => refusal.map_or(Ok(()), Err)?,
        _ = pass_requests(writer, first, requests, &unanswered, &leader_clock) => {}
    }
    match unanswered.into_inner().is_empty() {
        true => Ok(()),
        false => Err(RefusalKind::Busy.because("this cell has lost its connection to the leader")),
    }
}

async fn pass_requests(
    mut writer: impl AsyncWrite + Unpin,
    mut body: Request,
    requests: &mut Requests,
    unanswered: &Unanswered,
    leader_clock: &Mutex<RemoteClock>,
) -> Option<Infallible> {
    // An agent's own tags need not differ.
    for tag in 1.. {
        if let Request::Commit(Commit { expires_at: Some(expiry), .. }) = &mut body {
            *expiry = leader_clock.lock().at_least(*expiry);
        }
        frame::write(&mut writer, &encode(&Tagged { tag, body })).await.ok()?;
        let responder;
        (responder, body) = loop {
            match timeout(IDLE_TIME, requests.recv()).await {
                Ok(request) => break request?,
                Err(_) if unanswered.lock().is_empty() => return None,
                Err(_) => {}
            }
        };
        unanswered.lock().insert(tag + 1, responder);
    }
    None
}

/// The error has the leader's reason for hanging up, if it gave one.
async fn pass_answers(
    mut reader: impl AsyncRead + Unpin,
    unanswered: &Unanswered,
    leader_clock: &Mutex<RemoteClock>,
) -> Result<Infallible, Option<Refusal>> {
    loop {
        let bytes = frame::read(&mut reader, MESSAGE_BYTES).await.ok().flatten().ok_or(None)?;
        match decode(&bytes).or(Err(None))? {
            Tagged { tag: 0, body: Reply::Refused(refusal) } => return Err(Some(refusal)),
            Tagged { tag, mut body } => {
                if let Reply::Expired(time) = &mut body {
                    leader_clock.lock().observe(clock::now(), *time);
                    *time = clock::now();
                }
                unanswered.lock().remove(&tag).ok_or(None)?.answer(body);
            }
        }
    }
}
