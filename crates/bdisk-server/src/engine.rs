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
use crate::core::{Core, Done, Finding};
use crate::keeper::{Errand, Errands};
use crate::store::Batch;
use crate::uplink::{Asker, revoked};
use crate::workers::Workers;
use crate::{Error, Status, TicketInfo};

/// How long a stopping server waits for its last reports to leave.
const DRAIN_TIME: Duration = Duration::from_secs(2);
/// How many inputs, and how many sends, may go before the other side has its turn.
const INPUTS_PER_TURN: usize = 64;
const SENDS_PER_TURN: usize = 4;

/// What the engine is told. The queue needs no bound of its own: each request holds a permit of its connection.
pub(crate) enum Input {
    Commit(Asker, Commit),
    Lock(Asker, Lock),
    Release(Asker, CommitId),
    Pull(Asker, KeyRange),
    Sync(Asker),
    Repair {
        asker: Asker,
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
    /// The result of a look at it, and where commits go unless this server leads.
    Found(Box<Finding>, Route),
    /// Why it takes no commits, or `None` when it does again.
    StoreAway(Option<String>),
    /// It has not confirmed a batch.
    Resign,
    /// It no longer holds what this server has aired.
    Abandon(String),
    Offline(Asker, TicketInfo, Ask),
    Read(Span, channel::Sender<(Position, Rows)>),
    JobDone(u32, Done),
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
pub(crate) struct Standing {
    pub(crate) run: u32,
    pub(crate) route: Route,
}

pub(crate) struct Engine {
    core: Core<Asker>,
    sender: Sender,
    inputs: channel::Sender<Input>,
    inbox: channel::Receiver<Input>,
    errands: mpsc::UnboundedSender<Errand>,
    standing: watch::Sender<Standing>,
    /// Started for the first job of a run.
    workers: Option<Workers>,
    /// How far the clock had been set forward when the core was last told the time.
    clock_ahead: Duration,
    stop_by: Option<Time>,
    store_error: Option<String>,
    send_error: Option<String>,
    send_errors: u64,
}

impl Engine {
    /// Also returns the errands that a keeper of the store must do.
    pub(crate) fn new(core: Core<Asker>, sender: Sender, route: Route) -> (Self, Errands) {
        let (inputs, inbox) = channel::unbounded();
        let (errands, to_keeper) = mpsc::unbounded_channel();
        let engine = Self {
            standing: watch::Sender::new(Standing { run: core.run(), route }),
            core,
            sender,
            inputs,
            inbox,
            errands,
            workers: None,
            clock_ahead: clock::read().1,
            stop_by: None,
            store_error: None,
            send_error: None,
            send_errors: 0,
        };
        (engine, to_keeper)
    }

    pub(crate) fn inputs(&self) -> channel::Sender<Input> {
        self.inputs.clone()
    }

    pub(crate) fn standing(&self) -> watch::Receiver<Standing> {
        self.standing.subscribe()
    }

    /// Ends after [`Input::Stop`], or when it cannot go on.
    pub(crate) fn run(mut self) -> Result<(), Error> {
        let inbox = self.inbox.clone();
        loop {
            let now = self.now();
            let batch = self.core.poll_batch(now).map(Errand::Write);
            if let Some(errand) = batch.or_else(|| self.core.poll_look(now).map(Errand::Look)) {
                self.errands.send(errand).or(Err(Error::crashed()))?;
            }
            self.start_jobs()?;
            let more_is_due = (0..SENDS_PER_TURN).all(|_| self.transmit(now));
            while let Some((asker, reply)) = self.core.poll_reply() {
                asker.answer(reply);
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
            let workers = self.workers.take().map_or_else(|| Workers::spawn(&self.inputs), Ok);
            self.workers.insert(workers.map_err(Error::failed)?).start(self.core.run(), job);
        }
        Ok(())
    }

    /// Tells the uplink where commits go now. `route` counts unless the core leads.
    fn stand(&mut self, route: Route) {
        let route = if self.core.is_leading() { Route::Here } else { route };
        let new = Standing { run: self.core.run(), route };
        if self.standing.send_if_modified(|old| std::mem::replace(old, new) != new) {
            self.workers = None;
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
            Input::Commit(asker, _)
            | Input::Lock(asker, _)
            | Input::Pull(asker, _)
            | Input::Sync(asker)
                if asker.is_cut_off(self.core.run()) => {}
            Input::Commit(asker, commit) => self.core.commit(now, asker, commit),
            Input::Lock(asker, lock) => self.core.lock(now, asker, lock),
            Input::Release(asker, holder) => {
                self.core.release(holder);
                asker.answer(Reply::Done);
            }
            Input::Pull(asker, range) => asker.answer(self.core.pull(now, &range)),
            Input::Sync(asker) => self.core.sync(asker),
            Input::Repair { asker, after, through } => {
                self.core.repair(now, after, through);
                asker.answer(Reply::Done);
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
            Input::News => self.core.hear_of_news(),
            Input::Found(finding, route) => {
                self.core.found(now, *finding);
                self.stand(route);
            }
            Input::StoreAway(cause) => self.store_error = cause,
            Input::Resign => {
                self.core.resign(now);
                self.stand(Route::Unknown);
            }
            Input::Abandon(cause) => return Err(Error::failed(cause)),
            Input::Offline(asker, ticket, ask) => self.core.offline(asker, ticket, ask),
            Input::Read(span, answer) => _ = answer.send(self.core.read(&span)),
            Input::JobDone(run, done) => self.core.job_done(run, done),
            Input::TicketRevoked(name) => {
                self.core.refuse_waiting(now, Asker::is_revoked, revoked());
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
        let leader = match self.standing.borrow().route {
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
