//! The server as a state machine: no I/O, no clock and no randomness.

mod air;
mod committer;
mod desk;
mod offline;
mod queue;
mod receipts;

use bdisk_schedule::Schedule;
use bdisk_txn::{Case, Protocol, Settings};
use bdisk_wire::block::{Lane, Run, Signer};
use bdisk_wire::uplink::{Commit, Lock, Point, Reply};
use bdisk_wire::{CommitId, KeyRange, Position, Span, Time};

use self::air::Broadcaster;
use self::committer::Committer;
use self::desk::Desk;
pub use self::desk::{Done, Host, JOBS, Job, LeaseRules};
use self::offline::Origin;
use crate::Status;
use crate::store::{Batch, Contents};

/// Datagrams that are due.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a> {
    /// Which lane they belong to, and so which group they go to.
    pub lane: Lane,
    /// The datagrams, back to back.
    pub datagrams: &'a [u8],
    /// The length of each.
    pub datagram_len: usize,
}

/// Validates commits, hands them to the store, and broadcasts what is durable.
///
/// ```text
/// commit → Committer → poll_batch → (store) → stored → Broadcaster → poll_transmit
///                                                └──→ poll_reply
/// ```
///
/// After any input, and at [`next_deadline`](Self::next_deadline), drain in this order:
/// [`poll_batch`](Self::poll_batch), [`poll_job`](Self::poll_job), [`poll_transmit`](Self::poll_transmit), [`poll_reply`](Self::poll_reply).
/// A report then leaves before the answer to its writer, who is about to read it.
///
/// `T` is the driver's note of who asked. It comes back with the reply.
pub struct Core<T> {
    protocol: Protocol,
    epoch: u64,
    committer: Committer<Origin<T>>,
    desk: Desk<T>,
    is_storing: bool,
    /// No further batch is formed.
    is_closed: bool,
    air: Broadcaster,
}

impl<T> Core<T> {
    /// A server that starts from what its store holds. The protocol and the epoch are those of `run`.
    pub fn new(now: Time, run: &Run, schedule: Schedule, contents: Contents) -> Self {
        let protocol = Protocol::from_number(run.protocol).expect("the driver chose it");
        let certifier = protocol.certifier(contents.last, &settings(&schedule));
        let signer = Signer::new(run);
        Self {
            protocol,
            epoch: run.epoch,
            committer: Committer::new(run.epoch, certifier, contents.last, contents.receipts),
            desk: Desk::new(now, run.epoch, offline::secret(run), contents.records),
            is_storing: false,
            is_closed: false,
            air: Broadcaster::new(now, signer, protocol, schedule, contents.last, contents.rows),
        }
    }

    /// Encrypts the broadcast from now on with this key.
    pub fn encrypt(&mut self, generation: u32, key: &[u8; 32]) {
        self.air.encrypt(generation, key);
    }

    /// Changes the schedule. Reports go on without a gap; the disks start a new cycle.
    pub fn reschedule(&mut self, now: Time, schedule: Schedule) {
        self.committer.configure(&settings(&schedule));
        self.air.reschedule(now, schedule);
    }

    /// Queues a commit. The driver bounds how many are unanswered.
    pub fn commit(&mut self, now: Time, asker: T, commit: Commit) {
        self.committer.submit(now, Origin::Agent(asker), commit);
    }

    /// Asks for locks. The answer comes from [`poll_reply`](Self::poll_reply), once there is one.
    pub fn lock(&mut self, now: Time, asker: T, lock: Lock) {
        self.committer.lock(now, Origin::Agent(asker), lock);
    }

    /// Gives up the locks of a transaction that will not commit.
    pub fn release(&mut self, holder: CommitId) {
        self.committer.release(holder);
    }

    /// The first page of a range, as of the last report.
    pub fn pull(&mut self, now: Time, range: &KeyRange) -> Reply {
        self.air.seal(self.committer.seal(now));
        let page = self.air.pull(now, range);
        let dependencies = match &page.rows[..] {
            [row] if Span::Key(row.key.clone()).range() == *range => {
                self.committer.dependencies(&row.key)
            }
            _ => None,
        };
        match dependencies {
            Some(dependencies) => Reply::Listed(page, dependencies),
            None => Reply::Page(page),
        }
    }

    /// The last commit and the newest timestamp that are durable.
    pub fn durable(&self) -> Point {
        self.committer.durable()
    }

    /// Airs the reports between two positions again, within the budget for repairs.
    pub fn repair(&mut self, now: Time, after: Position, through: Position) {
        self.air.repair(now, after, through);
    }

    /// Validates what is waiting, and returns the next batch to store. There is one at a time: what arrives while
    /// it is being stored forms the next, which is the group commit.
    pub fn poll_batch(&mut self, now: Time) -> Option<Batch> {
        self.committer.tick(now);
        if self.is_storing || self.is_closed {
            return None;
        }
        self.serve_desk(now);
        let batch = self.committer.poll_batch(now, self.air.room(), |c| self.desk.obstacle(c));
        self.air.reject(self.committer.take_rejected());
        let batch = self.add_records(batch);
        self.is_storing = batch.is_some();
        batch
    }

    /// The batch is durable.
    pub fn stored(&mut self, now: Time, batch: Batch) {
        self.is_storing = false;
        self.desk.stored();
        if !batch.commits.is_empty() {
            self.committer.stored(&batch);
            self.air.publish(now, batch.commits);
        }
    }

    /// The batch could not be stored. No further commit is taken; the broadcast goes on.
    pub fn store_failed(&mut self, cause: String) {
        (self.is_storing, self.is_closed) = (false, true);
        self.desk.fail(&cause);
        self.committer.fail(cause);
    }

    /// The next answer to a commit, a request for locks or an offline request.
    pub fn poll_reply(&mut self) -> Option<(T, Reply)> {
        self.sort_replies();
        self.desk.poll_reply()
    }

    /// The next datagrams that the rate allows.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit<'_>> {
        self.air.seal(self.committer.seal(now));
        self.air.poll_transmit(now)
    }

    /// When to poll again if no input comes first.
    pub fn next_deadline(&self) -> Time {
        self.air.next_deadline()
    }

    /// Refuses further commits, and reports and seals the rest. Poll on until [`is_drained`](Self::is_drained).
    pub fn close(&mut self) {
        self.is_closed = true;
        self.committer.close();
        self.air.close();
    }

    /// Whether a closed server has stored, reported and sealed everything.
    pub fn is_drained(&self) -> bool {
        !self.is_storing && self.air.is_drained()
    }

    /// The counters.
    pub fn status(&self) -> Status {
        let mut status = Status {
            protocol: self.protocol.name().into(),
            epoch: self.epoch,
            ..Status::default()
        };
        self.committer.describe(&mut status);
        self.desk.describe(&mut status);
        self.air.describe(&mut status);
        status
    }
}

fn settings(schedule: &Schedule) -> Settings {
    Settings {
        seal_lag: schedule.seal_lag,
        window: schedule.dependency_window,
        case: if schedule.mvt_case == 1 { Case::One } else { Case::Several },
        lock_timeout: schedule.lock_timeout,
        ..Settings::default()
    }
}
