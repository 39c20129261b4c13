//! The thread that runs the core and sends its datagrams.

use std::net::SocketAddr;
use std::time::Duration;

use bdisk_net::{BroadcastKey, Group, Sender};
use bdisk_schedule::Schedule;
use bdisk_steps::Rows;
use bdisk_wire::block::Lane;
use bdisk_wire::offline::Ask;
use bdisk_wire::uplink::{Commit, Lock, Reply, Welcome};
use bdisk_wire::{CommitId, KeyRange, Position, Span, Time};
use crossbeam_channel as channel;
use tokio::sync::{mpsc, oneshot, watch};

use crate::clock;
use crate::core::{Core, JobResult, LogUpdate};
use crate::step_workers::StepWorkers;
use crate::store::Batch;
use crate::store_worker::{StoreRequest, StoreRequests};
use crate::uplink::{Responder, revoked};
use crate::{Error, Status, TicketInfo};

/// How long a stopping server waits for its last reports to leave.
const DRAIN_TIME: Duration = Duration::from_secs(2);
/// How many inputs, and how many sends, may go before the other side has its turn.
const INPUTS_PER_TURN: usize = 64;
const SENDS_PER_TURN: usize = 4;

/// What the engine is told. The queue needs no bound of its own: each request holds a permit of its connection.
pub(crate) enum Input {
    Commit(Responder, Commit),
    Lock(Responder, Lock),
    Release(Responder, CommitId),
    Pull(Responder, KeyRange),
    Sync(Responder),
    Repair {
        responder: Responder,
        after: Position,
        through: Position,
    },
    Welcome(oneshot::Sender<Welcome>),
    Status(oneshot::Sender<Status>),
    Reschedule(Box<Schedule>, oneshot::Sender<Result<(), Error>>),
    Encrypt(BroadcastKey),
    Stored(Batch),
    /// A store of the server's own has failed, for good.
    StoreFailed(String),
    /// A shared store has more in its log.
    News,
    /// The result of a log read at it, and where commits go unless this server leads.
    Found(Box<LogUpdate>, Route),
    /// Why it takes no commits, or `None` when it does again.
    StoreUnusable(Option<String>),
    /// It has not confirmed a batch.
    Resign,
    /// It no longer holds what this server has aired.
    Fatal(String),
    Offline(Responder, TicketInfo, Ask),
    Read(Span, channel::Sender<(Position, Rows)>),
    JobDone(u32, JobResult),
    TicketRevoked(String),
    Stop,
}

/// Where commits go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Route {
    Here,
    /// To the server at this address, if it is still in this run.
    Leader {
        address: SocketAddr,
        run: u32,
    },
    Unknown,
}

/// What a connection is made for. It ends when this changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Routing {
    pub(crate) run: u32,
    pub(crate) route: Route,
}

pub(crate) struct Engine {
    core: Core<Responder>,
    sender: Sender,
    inputs: channel::Sender<Input>,
    inbox: channel::Receiver<Input>,
    store_requests: mpsc::UnboundedSender<StoreRequest>,
    routing: watch::Sender<Routing>,
    /// Started for the first job of a run.
    step_workers: Option<StepWorkers>,
    /// How far the clock had been set forward when the core was last told the time.
    clock_ahead: Duration,
    stop_by: Option<Time>,
    store_error: Option<String>,
    send_error: Option<String>,
    send_errors: u64,
}

impl Engine {
    /// Also returns the store requests that the store worker must do.
    pub(crate) fn new(
        core: Core<Responder>,
        sender: Sender,
        route: Route,
    ) -> (Self, StoreRequests) {
        let (inputs, inbox) = channel::unbounded();
        let (store_requests, to_store_worker) = mpsc::unbounded_channel();
        let engine = Self {
            routing: watch::Sender::new(Routing { run: core.run(), route }),
            core,
            sender,
            inputs,
            inbox,
            store_requests,
            step_workers: None,
            clock_ahead: clock::read().1,
            stop_by: None,
            store_error: None,
            send_error: None,
            send_errors: 0,
        };
        (engine, to_store_worker)
    }

    pub(crate) fn inputs(&self) -> channel::Sender<Input> {
        self.inputs.clone()
    }

    pub(crate) fn routing(&self) -> watch::Receiver<Routing> {
        self.routing.subscribe()
    }

    /// Ends after [`Input::Stop`], or when it cannot go on.
    pub(crate) fn run(mut self) -> Result<(), Error> {
        let inbox = self.inbox.clone();
        loop {
            let now = self.now();
            let batch = self.core.poll_batch(now).map(StoreRequest::Write);
            if let Some(request) =
                batch.or_else(|| self.core.poll_log_read(now).map(StoreRequest::LogRead))
            {
                self.store_requests.send(request).or(Err(Error::crashed()))?;
            }
            self.start_jobs()?;
            let more_is_due = (0..SENDS_PER_TURN).all(|_| self.transmit(now));
            while let Some((responder, reply)) = self.core.poll_reply() {
                responder.answer(reply);
            }
            if self.stop_by.is_some_and(|limit| self.core.is_drained() || now >= limit) {
                return Ok(());
            }
            let wake_at = if more_is_due { now } else { self.core.next_deadline(now) };
            let first = inbox.recv_timeout(wake_at.since(clock::now()).min(DRAIN_TIME));
            for input in first.into_iter().chain(inbox.try_iter()).take(INPUTS_PER_TURN) {
                self.handle(input)?;
            }
        }
    }

    fn now(&mut self) -> Time {
        let (now, ahead) = clock::read();
        self.core.clock_was_set_forward(ahead - std::mem::replace(&mut self.clock_ahead, ahead));
        now
    }

    fn start_jobs(&mut self) -> Result<(), Error> {
        while let Some(job) = self.core.poll_job() {
            let step_workers =
                self.step_workers.take().map_or_else(|| StepWorkers::spawn(&self.inputs), Ok);
            self.step_workers
                .insert(step_workers.map_err(Error::failed)?)
                .start(self.core.run(), job);
        }
        Ok(())
    }

    /// Tells the uplink where commits go now. `route` counts unless the core leads.
    fn publish_routing(&mut self, route: Route) {
        let route = if self.core.is_leading() { Route::Here } else { route };
        let new = Routing { run: self.core.run(), route };
        if self.routing.send_if_modified(|old| std::mem::replace(old, new) != new) {
            self.step_workers = None;
        }
    }

    /// Sends what is due next, if anything is. A datagram that the kernel refuses counts as lost on the way.
    fn transmit(&mut self, now: Time) -> bool {
        let Some(transmit) = self.core.poll_transmit(now) else { return false };
        let group = if transmit.lane == Lane::Pages { Group::Pages } else { Group::Reports };
        match self.sender.send(group, transmit.datagrams, transmit.datagram_len) {
            Ok(()) => self.send_error = None,
            Err(error) => {
                self.send_errors += 1;
                if self.send_errors.is_power_of_two() {
                    tracing::warn!(
                        "cannot broadcast ({} failed sends so far): {error}",
                        self.send_errors
                    );
                }
                self.send_error = Some(error.to_string());
            }
        }
        true
    }

    fn handle(&mut self, input: Input) -> Result<(), Error> {
        let now = self.now();
        // Whoever asked through a oneshot channel may have left since.
        match input {
            Input::Commit(responder, _)
            | Input::Lock(responder, _)
            | Input::Pull(responder, _)
            | Input::Sync(responder)
                if responder.is_cut_off(self.core.run()) => {}
            Input::Commit(responder, commit) => self.core.commit(now, responder, commit),
            Input::Lock(responder, lock) => self.core.lock(now, responder, lock),
            Input::Release(responder, holder) => {
                self.core.release(holder);
                responder.answer(Reply::Done);
            }
            Input::Pull(responder, range) => responder.answer(self.core.pull(now, &range)),
            Input::Sync(responder) => self.core.sync(responder),
            Input::Repair { responder, after, through } => {
                self.core.repair(now, after, through);
                responder.answer(Reply::Done);
            }
            Input::Welcome(answer) => _ = answer.send(self.core.welcome(now)),
            Input::Status(answer) => _ = answer.send(self.status()),
            Input::Reschedule(schedule, answer) => {
                let fits = self.sender.check_datagram_bytes(schedule.datagram_bytes);
                _ = answer
                    .send(fits.map(|()| self.core.reschedule(now, *schedule)).map_err(Error::from));
            }
            Input::Encrypt(key) => self.core.encrypt(key.generation, &key.secret.0),
            Input::Stored(batch) => self.core.stored(now, batch),
            Input::StoreFailed(cause) => {
                tracing::error!("{cause}");
                self.core.store_failed(cause);
            }
            Input::News => self.core.handle_log_advanced(),
            Input::Found(update, route) => {
                self.core.found(now, *update);
                self.publish_routing(route);
            }
            Input::StoreUnusable(cause) => self.store_error = cause,
            Input::Resign => {
                self.core.resign(now);
                self.publish_routing(Route::Unknown);
            }
            Input::Fatal(cause) => return Err(Error::failed(cause)),
            Input::Offline(responder, ticket, ask) => self.core.offline(responder, ticket, ask),
            Input::Read(span, answer) => _ = answer.send(self.core.read(&span)),
            Input::JobDone(run, done) => self.core.job_done(run, done),
            Input::TicketRevoked(name) => {
                self.core.refuse_waiting(now, Responder::is_revoked, revoked());
                self.core.revoke_ticket(name);
            }
            Input::Stop => {
                self.core.close();
                self.stop_by.get_or_insert(now + DRAIN_TIME);
            }
        }
        Ok(())
    }

    fn status(&self) -> Status {
        let status = self.core.status();
        let leader = match self.routing.borrow().route {
            Route::Leader { address, .. } => Some(address.to_string()),
            Route::Here | Route::Unknown => None,
        };
        Status {
            leader,
            store_error: status.store_error.clone().or(self.store_error.clone()),
            send_error: self.send_error.clone(),
            send_errors: self.send_errors,
            ..status
        }
    }
}
