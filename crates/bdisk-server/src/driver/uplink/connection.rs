//! The requests of one connection.
//!
//! A connection that wants more memory than its share is not read until it has some again, which pushes back on
//! that agent alone.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bdisk_net::frame;
use bdisk_net::tls::ServerStream;
use bdisk_wire::limits::{self, MESSAGE_BYTES};
use bdisk_wire::offline::OfflineRequest;
use bdisk_wire::uplink::{REQUESTS_IN_FLIGHT, Refusal, RefusalKind, Reply, Request, Tagged};
use bdisk_wire::{Blob, Span};
use bytes::Bytes;
use tokio::io::AsyncRead;
use tokio::sync::{Semaphore, mpsc, watch};

use super::forward;
use crate::driver::accounts::{self, Account, ConnectionSlot, acquire};
use crate::driver::context::Context;
use crate::driver::messages::{Input, Route, Routing};
use crate::driver::responder::{QueuedReply, Responder, write_answers};

/// Unanswered requests of one connection. A larger one goes alone, and draws on its ticket's share.
const CONNECTION_BYTES: usize = 128 << 10;
const RANGE_REQUESTS_IN_FLIGHT: usize = 8;
/// What a range request and the shortest request count for in a ticket's share of the engine's queue.
const RANGE_REQUEST_COST_BYTES: usize = 256 << 10;
const LEAST_COST_BYTES: usize = 256;
const REFUSALS_IN_FLIGHT: usize = 16;
/// How long a connection that is being ended has to take its last answers.
const LINGER: Duration = Duration::from_secs(1);

/// `routing` has not been looked at since the agent was greeted.
pub(super) async fn run(
    stream: ServerStream,
    (slot, run): (ConnectionSlot, u32),
    context: &Arc<Context>,
    mut routing: watch::Receiver<Routing>,
    mut ended: watch::Receiver<bool>,
) {
    let (mut reader, writer) = tokio::io::split(stream);
    let (answers, queued) = mpsc::unbounded_channel();
    let route = routing.borrow().route;
    let (to_leader, for_leader) = mpsc::unbounded_channel();
    let forward = forward::run(context, route, &slot.token, for_leader);
    let permits = |count| Arc::new(Semaphore::new(count));
    let connection = Connection {
        context,
        account: &slot.account,
        run,
        answers,
        to_leader: (route != Route::Here).then_some(to_leader),
        requests: permits(REQUESTS_IN_FLIGHT),
        bytes: permits(CONNECTION_BYTES),
        range_requests: permits(RANGE_REQUESTS_IN_FLIGHT),
        refusals: permits(REFUSALS_IN_FLIGHT),
    };
    let mut revoked = slot.account.revoked.subscribe();
    let read = async move {
        let refusal = tokio::select! {
            biased;
            _ = revoked.wait_for(|&revoked| revoked) => Some(accounts::revoked()),
            _ = ended.wait_for(|&ended| ended) => None,
            _ = routing.changed() => None,
            refusal = forward, if connection.to_leader.is_some() => refusal,
            refusal = connection.read_requests(&mut reader) => refusal,
        };
        if *revoked.borrow() {
            // The engine is about to refuse the commits that wait. Without those answers their outcome is unknown.
            _ = tokio::time::timeout(LINGER, acquire(&connection.requests, REQUESTS_IN_FLIGHT))
                .await;
        }
        if let Some(refusal) = refusal {
            connection.refuse(connection.responder(0), refusal);
        }
        // The writer ends when every way to answer is gone.
        drop(connection);
        tokio::time::sleep(LINGER).await;
    };
    tokio::select! {
        () = read => {}
        _ = write_answers(writer, queued, context.accounts.limits.transfer_time) => {}
    }
}

struct Connection<'a> {
    context: &'a Arc<Context>,
    account: &'a Arc<Account>,
    /// The run in which it was greeted.
    run: u32,
    answers: mpsc::UnboundedSender<QueuedReply>,
    /// `None` if this server leads.
    to_leader: Option<mpsc::UnboundedSender<(Responder, Request)>>,
    requests: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
    range_requests: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
}

impl Connection<'_> {
    /// Ends with the reason to give the agent, unless that has gone.
    async fn read_requests(&self, reader: &mut (impl AsyncRead + Unpin)) -> Option<Refusal> {
        let accounts = &self.context.accounts;
        loop {
            let len = frame::read_len(reader).await.ok()??;
            if len > MESSAGE_BYTES {
                let cause = format!("a message of {len} bytes is past the limit of 17 MiB");
                return Some(RefusalKind::Invalid.because(cause));
            }
            let mut permits = vec![acquire(&self.bytes, len.min(CONNECTION_BYTES)).await];
            if len > CONNECTION_BYTES {
                permits.extend(accounts.reserve(self.account, len).await);
            }
            let body =
                tokio::time::timeout(accounts.limits.transfer_time, frame::read_body(reader, len));
            let Ok(body) = body.await else {
                return Some(RefusalKind::Busy.because("a request took too long to arrive"));
            };
            let body = body.ok()?;
            self.context.uplink_bytes.fetch_add(4 + len as u64, Relaxed);
            let Ok(tag @ 1..) = bdisk_wire::decode(&body) else {
                return Some(
                    RefusalKind::Invalid.because("a request must begin with a tag above 0"),
                );
            };
            self.admit(Responder { permits, ..self.responder(tag) }, body).await;
        }
    }

    async fn admit(&self, mut responder: Responder, body: Bytes) {
        let Ok(slot) = self.requests.clone().try_acquire_owned() else {
            responder.permits.push(acquire(&self.refusals, 1).await);
            let cause = format!(
                "the connection is at its limit of {REQUESTS_IN_FLIGHT} requests in flight"
            );
            return self.refuse(responder, RefusalKind::Busy.because(cause));
        };
        responder.permits.push(slot);
        match self.check(body) {
            Ok(request) => self.dispatch(responder, request).await,
            Err(refusal) => self.refuse(responder, refusal),
        }
    }

    fn check(&self, body: Bytes) -> Result<Request, Refusal> {
        self.context.accounts.charge(self.account)?;
        let Tagged { body: request, .. } = bdisk_wire::decode(&body).map_err(|_| {
            let cause = "the request is malformed, has over 10,000 keys, or needs a newer server";
            RefusalKind::Invalid.because(cause)
        })?;
        match &request {
            Request::Commit(commit) => {
                commit.check_limits().map_err(|exceeded| RefusalKind::Invalid.because(exceeded))?;
                self.check_rights(commit.writes.iter().map(|write| &write.key))?
            }
            Request::Lock(lock) => {
                lock.check_limits().map_err(|exceeded| RefusalKind::Invalid.because(exceeded))?;
                self.check_rights(lock.writes.iter())?
            }
            Request::Offline(offline) => {
                offline.check_limits().map_err(|exceeded| RefusalKind::Invalid.because(exceeded))?
            }
            // An edge may be the successor of the longest key.
            Request::Pull(range)
                if range.start.bytes().len().max(range.end.bytes().len())
                    > limits::KEY_BYTES + 1 =>
            {
                return Err(
                    RefusalKind::Invalid.because("the range's keys are past the limit of 1 KiB")
                );
            }
            Request::Admin(_) if !self.account.info.admin => {
                return Err(RefusalKind::Denied.because("that needs the server's admin.ticket"));
            }
            _ => {}
        }
        Ok(request)
    }

    fn check_rights<'k>(&self, mut written: impl Iterator<Item = &'k Blob>) -> Result<(), Refusal> {
        let info = &self.account.info;
        match written.find(|key| !info.may_write(key)) {
            None => Ok(()),
            Some(key) => Err(RefusalKind::Denied.because(format!(
                "the ticket {} may not write {}; it may write the prefixes {:?}",
                info.name,
                bdisk_text::escape(key),
                info.write
            ))),
        }
    }

    async fn dispatch(&self, mut responder: Responder, request: Request) {
        if matches!(&request, Request::Offline(offline) if offline.returns_steps()) {
            responder.large_reply = Some(self.context.accounts.reserve_answer(self.account).await);
        }
        let cost = if is_range_request(&request) {
            responder.permits.push(acquire(&self.range_requests, 1).await);
            RANGE_REQUEST_COST_BYTES
        } else if let Request::Commit(commit) = &request {
            commit.bytes().clamp(LEAST_COST_BYTES, CONNECTION_BYTES)
        } else if let Request::Lock(lock) = &request {
            let bytes = lock.writes.iter().map(|key| key.len()).sum::<usize>();
            bytes.clamp(LEAST_COST_BYTES, CONNECTION_BYTES)
        } else {
            LEAST_COST_BYTES
        };
        responder.queued = Some(acquire(&self.account.queue, cost).await);
        if let Some(to_leader) = self.to_leader.as_ref().filter(|_| request.is_for_leader()) {
            _ = to_leader.send((responder, request));
            return;
        }
        let request = match request {
            Request::Status => {
                let Some(status) = self.context.status().await else { return };
                return responder.answer(super::admin::json(&status));
            }
            Request::Admin(request) => {
                return super::admin::carry_out(self.context, responder, request).await;
            }
            for_the_core => for_the_core,
        };
        self.context.pulls.fetch_add(u64::from(matches!(request, Request::Pull(_))), Relaxed);
        // If the engine has ended, so is this connection about to.
        _ = self.context.engine.send(Input::Request(responder, request));
    }

    fn responder(&self, tag: u64) -> Responder {
        Responder {
            greeted: Some((self.account.clone(), self.run)),
            ..Responder::new(tag, self.answers.clone())
        }
    }

    fn refuse(&self, responder: Responder, refusal: Refusal) {
        self.context.refused.fetch_add(1, Relaxed);
        responder.answer(Reply::Refused(refusal));
    }
}

/// Whether a request may cost the engine a walk over many keys, however short it is.
fn is_range_request(request: &Request) -> bool {
    match request {
        Request::Pull(_)
        | Request::Offline(
            OfflineRequest::Submit { .. } | OfflineRequest::List | OfflineRequest::Fetch(_),
        ) => true,
        Request::Commit(commit) => commit.all_reads().any(|r| matches!(r.span, Span::Prefix(_))),
        Request::Lock(lock) => matches!(lock.read, Some(Span::Prefix(_))),
        _ => false,
    }
}
