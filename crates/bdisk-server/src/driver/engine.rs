//! The thread that runs the core and sends its datagrams.

use std::time::Duration;

use bdisk_net::{Group, Sender};
use bdisk_wire::Time;
use bdisk_wire::block::Lane;
use bdisk_wire::uplink::Request;
use crossbeam_channel as channel;
use tokio::sync::{mpsc, watch};

use super::accounts::revoked;
use super::clock;
use super::messages::{Input, Route, Routing, StoreRequests};
use super::responder::Responder;
use super::step_workers::StepWorkers;
use crate::core::Core;
use crate::store::StoreRequest;
use crate::{Error, Status};

/// How long a stopping server waits for its last reports to leave.
const DRAIN_TIME: Duration = Duration::from_secs(2);
/// How many inputs, and how many sends, may go before the other side has its turn.
const INPUTS_PER_TURN: usize = 64;
const SENDS_PER_TURN: usize = 4;

pub(super) struct Engine {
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
    pub(super) fn new(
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

    pub(super) fn inputs(&self) -> channel::Sender<Input> {
        self.inputs.clone()
    }

    pub(super) fn routing(&self) -> watch::Receiver<Routing> {
        self.routing.subscribe()
    }

    /// Ends after [`Input::Stop`], or when it cannot go on.
    pub(super) fn run(mut self) -> Result<(), Error> {
        let inbox = self.inbox.clone();
        loop {
            let now = self.now();
            if let Some(request) = self.core.poll_store_request(now) {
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
        self.core.handle_clock_step(ahead - std::mem::replace(&mut self.clock_ahead, ahead));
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
            Input::Request(responder, request) => self.handle_request(now, responder, request),
            Input::Welcome(answer) => _ = answer.send(self.core.welcome(now)),
            Input::CatchUp(responder) => self.core.handle_sync(responder),
            Input::Stored(batch) => self.core.handle_stored(now, batch),
            Input::StoreFailed(cause) => {
                tracing::error!("{cause}");
                self.core.handle_store_failure(cause);
            }
            Input::LogAdvanced => self.core.handle_log_advanced(),
            Input::LogRead(update, route) => {
                self.core.handle_log_update(now, *update);
                self.publish_routing(route);
            }
            Input::StoreUnusable(cause) => self.store_error = cause,
            Input::LeadLost => {
                self.core.handle_lead_lost(now);
                self.publish_routing(Route::Unknown);
            }
            Input::Fatal(cause) => return Err(Error::failed(cause)),
            Input::JobRead(span, answer) => _ = answer.send(self.core.read(&span)),
            Input::JobDone(run, result) => self.core.handle_job_result(run, result),
            Input::Status(answer) => _ = answer.send(self.status()),
            Input::Reschedule(schedule, answer) => {
                let fits = self.sender.check_datagram_bytes(schedule.datagram_bytes);
                _ = answer
                    .send(fits.map(|()| self.core.reschedule(now, *schedule)).map_err(Error::from));
            }
            Input::Encrypt(key) => self.core.encrypt(key.generation, &key.secret.0),
            Input::TicketRevoked(name) => {
                self.core.handle_revocation(now, name, Responder::is_revoked, revoked())
            }
            Input::Stop => {
                self.core.close();
                self.stop_by.get_or_insert(now + DRAIN_TIME);
            }
        }
        Ok(())
    }

    fn handle_request(&mut self, now: Time, responder: Responder, request: Request) {
        let Some(account) = responder.account_in(self.core.run()) else { return };
        if let Some((responder, reply)) =
            self.core.handle_request(now, responder, &account.info, request)
        {
            responder.answer(reply);
        }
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
