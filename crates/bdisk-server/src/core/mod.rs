//! The server as a state machine: no I/O, no clock and no randomness.

mod air;
mod cell;
mod committer;
mod fence;
mod leader;
mod offline;
mod offline_inputs;
mod queue;
mod receipts;

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_txn::{Case, Protocol, Settings};
use bdisk_wire::block::{Lane, Run};
use bdisk_wire::uplink::{Commit, Lock, Point, Refusal, RefusalKind, Reply, VERSION, Welcome};
use bdisk_wire::{Blob, CommitId, KeyRange, Position, Span, Time};

use self::air::Broadcaster;
pub use self::cell::{LogUpdate, Snapshot};
use self::fence::Fence;
use self::leader::{Leader, Origin};
pub use self::offline::{JOBS, Job, JobHost, JobResult, LeaseRules};
use crate::Status;
use crate::store::{Batch, RecoveredState, Stored};

/// How often a leader with unsealed commits sees whether it has a new seal for the other cells.
const SEALING_INTERVAL: Duration = Duration::from_millis(5);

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
/// commit → Leader → poll_batch → (store) → stored → Broadcaster → poll_transmit
///                                             └──→ poll_reply
/// ```
///
/// After any input, and at [`next_deadline`](Self::next_deadline), drain in this order:
/// [`poll_batch`](Self::poll_batch), [`poll_job`](Self::poll_job), [`poll_transmit`](Self::poll_transmit),
/// [`poll_reply`](Self::poll_reply).
/// A report then leaves before the answer to its writer, who is about to read it.
///
/// `T` is the driver's note of who asked. It comes back with the reply.
pub struct Core<T> {
    protocol: Protocol,
    run: Run,
    durable: Point,
    lease_rules: LeaseRules,
    /// `None` while it follows another server.
    leader: Option<Leader<T>>,
    /// `None` if the store is its own.
    fence: Option<Fence<T>>,
    air: Broadcaster,
    /// Answers that may leave.
    replies: VecDeque<(T, Reply)>,
    /// Acknowledgements that wait until a long report has been aired.
    held_replies: VecDeque<(T, Reply)>,
    is_closed: bool,
    reloads: u64,
}

impl<T> Core<T> {
    /// A server that starts from what a store of its own holds. The protocol and the epoch are those of `run`.
    pub fn new(
        now: Time,
        run: &Run,
        schedule: Schedule,
        recovered: RecoveredState,
        rows: Vec<(Blob, Stored)>,
    ) -> Self {
        let mut core = Self::on_the_air(now, run, schedule, recovered.last, rows);
        core.lead(now, run, recovered);
        core
    }

    fn on_the_air(
        now: Time,
        run: &Run,
        schedule: Schedule,
        last: Point,
        rows: Vec<(Blob, Stored)>,
    ) -> Self {
        let protocol = Protocol::from_number(run.protocol).expect("the driver chose it");
        Self {
            protocol,
            run: run.clone(),
            durable: last,
            lease_rules: LeaseRules::default(),
            leader: None,
            fence: None,
            air: Broadcaster::new(now, run, protocol, schedule, last, rows),
            replies: VecDeque::new(),
            held_replies: VecDeque::new(),
            is_closed: false,
            reloads: 0,
        }
    }

    fn lead(&mut self, now: Time, run: &Run, recovered: RecoveredState) {
        let certifier = self.protocol.certifier(recovered.last, &settings(self.air.schedule()));
        let leader = self.leader.insert(Leader::new(now, run, certifier, recovered));
        leader.offline.set_rules(self.lease_rules);
        if self.is_closed {
            leader.close();
        }
    }

    /// Whether it takes commits, as far as it knows.
    pub fn is_leading(&self) -> bool {
        self.leader.is_some()
    }

    /// The number of its run.
    pub fn run(&self) -> u32 {
        self.run.number
    }

    /// The greeting for a new connection, without the broadcast key and the version, which the driver knows.
    pub fn welcome(&self, now: Time) -> Welcome {
        Welcome {
            version: VERSION,
            epoch: self.run.epoch,
            run: self.run.number,
            position: self.durable.position,
            time: now,
            key_generation: 0,
            key: [0; 32],
            protocol: self.run.protocol,
            salt: Some(self.run.salt),
            lineage: self.run.lineage.clone(),
        }
    }

    fn if_leading(&mut self, responder: T, take: impl FnOnce(&mut Leader<T>, T)) {
        match &mut self.leader {
            Some(leader) => take(leader, responder),
            None => {
                let refusal = RefusalKind::Busy.because("the server no longer leads");
                self.replies.push_back((responder, refusal.into()));
            }
        }
    }

    /// Encrypts the broadcast from now on with this key.
    pub fn encrypt(&mut self, generation: u32, key: &[u8; 32]) {
        self.air.encrypt(generation, key);
    }

    /// Changes the schedule. Reports go on without a gap; the disks start a new cycle.
    pub fn reschedule(&mut self, now: Time, schedule: Schedule) {
        self.leader.iter_mut().for_each(|leader| leader.configure(&settings(&schedule)));
        self.air.reschedule(now, schedule);
    }

    /// Queues a commit. The driver bounds how many are unanswered.
    pub fn commit(&mut self, now: Time, responder: T, commit: Commit) {
        self.if_leading(responder, |leader, responder| {
            leader.committer.submit(now, Origin::Agent(responder), commit)
        });
    }

    /// Refuses the waiting commits of the responders that `is_refused` picks.
    pub fn refuse_waiting(&mut self, now: Time, is_refused: impl Fn(&T) -> bool, refusal: Refusal) {
        let Some(leader) = &mut self.leader else { return };
        let is_dropped = |origin: &Origin<T>, _: &Commit| matches!(origin, Origin::Agent(responder) if is_refused(responder));
        leader.committer.drop_waiting(now, is_dropped, &refusal.into());
    }

    /// Asks for locks. The answer comes from [`poll_reply`](Self::poll_reply), once there is one.
    pub fn lock(&mut self, now: Time, responder: T, lock: Lock) {
        self.if_leading(responder, |leader, responder| leader.lock(now, responder, lock));
    }

    /// Gives up the locks of a transaction that will not commit.
    pub fn release(&mut self, holder: CommitId) {
        self.leader.iter_mut().for_each(|leader| leader.committer.release(holder));
    }

    /// Asks for a point after which no commit has been acknowledged, by this server or any other.
    pub fn sync(&mut self, responder: T) {
        match &mut self.fence {
            Some(fence) => fence.hold(responder, None),
            None => self.if_leading(responder, |leader, responder| {
                leader.committer.sync(Origin::Agent(responder))
            }),
        }
    }

    /// The first page of a range, as of the last report.
    pub fn pull(&mut self, now: Time, range: &KeyRange) -> Reply {
        self.offer_seal(now);
        let page = self.air.pull(now, range);
        let dependencies = match &page.rows[..] {
            [row] if Span::Key(row.key.clone()).range() == *range => {
                self.leader.as_ref().and_then(|leader| leader.committer.dependencies(&row.key))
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
        self.durable
    }

    /// No commit after this position has been acknowledged.
    pub fn acknowledged(&self) -> Position {
        self.air.unacknowledged_after().unwrap_or(self.durable.position)
    }

    /// Airs the reports between two positions again, within the budget for repairs.
    pub fn repair(&mut self, now: Time, after: Position, through: Position) {
        self.air.repair(now, after, through);
    }

    /// Validates what is waiting, and returns the next batch to store. There is one at a time: what arrives while
    /// it is being stored forms the next, which is the group commit.
    pub fn poll_batch(&mut self, now: Time) -> Option<Batch> {
        let leader = self.leader.as_mut()?;
        let batch = leader.poll_batch(now, &mut self.air);
        match &mut self.fence {
            Some(fence) => cell::fence_batch(now, batch, leader, fence),
            None => batch,
        }
    }

    /// The batch is durable.
    pub fn stored(&mut self, now: Time, batch: Batch) {
        let leader = self.leader.as_mut().expect("the driver stores only what it was given");
        if let Some(fence) = &mut self.fence {
            self.replies.extend(cell::batch_passed(&batch, leader, fence, &mut self.air));
        }
        leader.stored(&batch);
        self.replies.extend(std::iter::from_fn(|| leader.poll_reply()));
        self.durable = batch.last;
        match self.fence {
            // Another cell may air the commits sooner than this one, and so acknowledge them.
            Some(_) => self.air.publish(now, batch.commits),
            None => self.air.publish_unacknowledged(now, batch.commits),
        }
    }

    /// A store of its own could not take the batch. No further commit is taken; the broadcast goes on.
    pub fn store_failed(&mut self, cause: String) {
        if let Some(leader) = &mut self.leader {
            leader.fail(cause);
        }
    }

    /// The next answer to a commit, a sync, a request for locks or an offline request.
    pub fn poll_reply(&mut self) -> Option<(T, Reply)> {
        let is_holding = self.air.unacknowledged_after().is_some();
        if !is_holding && let Some(held) = self.held_replies.pop_front() {
            return Some(held);
        }
        loop {
            let unfenced = self.leader.as_mut().filter(|_| self.fence.is_none());
            match self.replies.pop_front().or_else(|| unfenced?.poll_reply())? {
                answer @ (_, Reply::Accepted(_) | Reply::Offline(_)) if is_holding => {
                    self.held_replies.push_back(answer)
                }
                answer => return Some(answer),
            }
        }
    }

    /// The next datagrams that the rate allows.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit<'_>> {
        self.offer_seal(now);
        self.air.poll_transmit(now)
    }

    /// A shared store has every seal before the air does.
    fn offer_seal(&mut self, now: Time) {
        match (&self.fence, &mut self.leader) {
            (Some(fence), _) => self.air.seal(fence.seal),
            (None, Some(leader)) => self.air.seal(leader.committer.seal(now)),
            (None, None) => unreachable!("a server leads on a store of its own"),
        }
    }

    /// When to poll again if no input comes first.
    pub fn next_deadline(&self, now: Time) -> Time {
        let fence = self.fence.as_ref().filter(|_| !self.is_closed);
        let in_flight = fence.and_then(|fence| {
            let is_sealing = self.is_leading() && fence.seal < self.durable.timestamp;
            let wants_log = !self.is_leading() && !self.air.capacity().is_full();
            fence
                .deadline(wants_log)
                .map(|at| if is_sealing { at.min(now + SEALING_INTERVAL) } else { at })
        });
        let offline = self.leader.as_ref().and_then(Leader::next_deadline);
        in_flight.into_iter().chain(offline).fold(self.air.next_deadline(), Time::min)
    }

    /// Refuses further commits, and reports and seals the rest. Poll on until [`is_drained`](Self::is_drained).
    pub fn close(&mut self) {
        self.is_closed = true;
        self.leader.iter_mut().for_each(Leader::close);
        self.air.close();
    }

    /// Whether a closed server has stored, reported and sealed everything.
    pub fn is_drained(&self) -> bool {
        !self.leader.as_ref().is_some_and(Leader::is_storing) && self.air.is_drained()
    }

    /// The counters.
    pub fn status(&self) -> Status {
        let mut status = Status {
            protocol: self.protocol.name().into(),
            epoch: self.run.epoch,
            leading: self.is_leading(),
            commits_behind: self.fence.as_ref().map_or(0, |fence| fence.behind),
            reloads: self.reloads,
            ..Status::default()
        };
        self.leader.iter().for_each(|leader| leader.describe(&mut status));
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
