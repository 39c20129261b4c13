//! The thread that runs the core and sends its datagrams, and the one that stores its batches.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;
use std::{io, thread};

use bdisk_net::{BroadcastKey, Group, Sender};
use bdisk_schedule::Schedule;
use bdisk_steps::Rows;
use bdisk_wire::block::Lane;
use bdisk_wire::offline::Ask;
use bdisk_wire::uplink::{Commit, Lock, Point, Reply};
use bdisk_wire::{CommitId, KeyRange, Position, Span, Time};
use crossbeam_channel as channel;
use tokio::sync::oneshot;

use crate::core::{Core, Done};
use crate::store::{Batch, Store};
use crate::uplink::Asker;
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
    Repair { asker: Asker, after: Position, through: Position },
    Progress(oneshot::Sender<(Time, Point)>),
    Status(oneshot::Sender<Status>),
    Reschedule(Box<Schedule>, oneshot::Sender<Result<(), Error>>),
    Encrypt(BroadcastKey),
    Stored(io::Result<Batch>),
    Offline(Asker, TicketInfo, Ask),
    Read(Span, channel::Sender<(Position, Rows)>),
    JobDone(Done),
    TicketRevoked(String),
    Stop,
}

/// The server's clock. It follows the wall clock forwards, as when that is first set, and never back.
#[derive(Default)]
pub(crate) struct Clock {
    ahead_us: u64,
}

impl Clock {
    pub(crate) fn now(&mut self) -> Time {
        let wall = bdisk_net::wall_micros();
        let steady = bdisk_net::now_micros();
        self.ahead_us = self.ahead_us.max(wall.saturating_sub(steady));
        Time(steady + self.ahead_us)
    }
}

struct Engine {
    core: Core<Asker>,
    clock: Clock,
    sender: Sender,
    batches: channel::Sender<Batch>,
    workers: Workers,
    stop_by: Option<Time>,
    send_error: Option<String>,
    send_errors: u64,
}

/// Starts both threads. The one returned ends after [`Input::Stop`], once the other has.
pub(crate) fn spawn(
    core: Core<Asker>,
    clock: Clock,
    sender: Sender,
    store: Arc<dyn Store>,
) -> io::Result<(channel::Sender<Input>, JoinHandle<()>)> {
    let (inputs, inbox) = channel::unbounded();
    let (batches, to_store) = channel::bounded::<Batch>(1);
    let workers = Workers::spawn(&inputs)?;
    let results = inputs.clone();
    let storing = thread::Builder::new().name("store".into()).spawn(move || {
        for batch in to_store {
            // A panic inside the store is a failed write like any other.
            let write = std::panic::AssertUnwindSafe(|| store.write(&batch));
            let result = std::panic::catch_unwind(write)
                .unwrap_or_else(|_| Err(io::Error::other("the store panicked")));
            let _ = results.send(Input::Stored(result.map(|()| batch)));
        }
    })?;
    let engine = Engine {
        core,
        clock,
        sender,
        batches,
        workers,
        stop_by: None,
        send_error: None,
        send_errors: 0,
    };
    let thread = thread::Builder::new().name("engine".into()).spawn(move || {
        engine.run(&inbox);
        storing.join().expect("the store thread catches its panics");
    })?;
    Ok((inputs, thread))
}

impl Engine {
    fn run(mut self, inbox: &channel::Receiver<Input>) {
        loop {
            let now = self.clock.now();
            if let Some(batch) = self.core.poll_batch(now) {
                self.batches.send(batch).expect("the store thread outlives the engine");
            }
            while let Some(job) = self.core.poll_job() {
                self.workers.start(job);
            }
            let more_is_due = (0..SENDS_PER_TURN).all(|_| self.transmit(now));
            while let Some((asker, reply)) = self.core.poll_reply() {
                asker.answer(reply);
            }
            if self.stop_by.is_some_and(|limit| self.core.is_drained() || now >= limit) {
                return;
            }
            let wake_at = if more_is_due { now } else { self.core.next_deadline() };
            let first = inbox.recv_timeout(wake_at.since(self.clock.now()).min(DRAIN_TIME));
            for input in first.into_iter().chain(inbox.try_iter()).take(INPUTS_PER_TURN) {
                self.handle(input);
            }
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

    fn handle(&mut self, input: Input) {
        let now = self.clock.now();
        // Whoever asked through a oneshot channel may have left since.
        match input {
            Input::Commit(asker, commit) => self.core.commit(now, asker, commit),
            Input::Lock(asker, lock) => self.core.lock(now, asker, lock),
            Input::Release(asker, holder) => {
                self.core.release(holder);
                asker.answer(Reply::Done);
            }
            Input::Pull(asker, range) => asker.answer(self.core.pull(now, &range)),
            Input::Sync(asker) => asker.answer(Reply::Synced(self.core.durable())),
            Input::Repair { asker, after, through } => {
                self.core.repair(now, after, through);
                asker.answer(Reply::Done);
            }
            Input::Progress(answer) => _ = answer.send((now, self.core.durable())),
            Input::Status(answer) => {
                let (send_error, send_errors) = (self.send_error.clone(), self.send_errors);
                _ = answer.send(Status { send_error, send_errors, ..self.core.status() });
            }
            Input::Reschedule(schedule, answer) => {
                let fits = self.sender.check_datagram_bytes(schedule.datagram_bytes);
                _ = answer
                    .send(fits.map(|()| self.core.reschedule(now, *schedule)).map_err(Error::from));
            }
            Input::Encrypt(key) => self.core.encrypt(key.generation, &key.secret.0),
            Input::Stored(Ok(batch)) => self.core.stored(now, batch),
            Input::Stored(Err(error)) => {
                let cause = format!(
                    "the server cannot write to its store ({error}) and takes no commits; \
                     free or mend its disk, then restart it"
                );
                tracing::error!("{cause}");
                self.core.store_failed(cause);
            }
            Input::Offline(asker, ticket, ask) => self.core.offline(asker, ticket, ask),
            Input::Read(span, answer) => _ = answer.send(self.core.read(&span)),
            Input::JobDone(done) => self.core.job_done(done),
            Input::TicketRevoked(name) => self.core.revoke_ticket(name),
            Input::Stop => {
                self.core.close();
                self.stop_by.get_or_insert(now + DRAIN_TIME);
            }
        }
    }
}
