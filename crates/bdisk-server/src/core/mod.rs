//! The server as a state machine: no I/O, no clock and no randomness.
//!
//! This file is the path of a commit, in order. `follower.rs` adds what a shared store needs, and `control.rs` what
//! operators and offline steps ask.

mod air;
mod changes;
mod committer;
mod control;
mod database;
mod fence;
mod follower;
mod leader;
mod offline;
mod queue;
mod receipts;
mod replies;
mod role;
mod table;

use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_txn::{Case, Protocol, Settings};
use bdisk_wire::block::Run;
use bdisk_wire::uplink::{RefusalKind, Reply, Request, VERSION, Welcome};
use bdisk_wire::{Blob, KeyRange, Span, Time};

use self::air::Broadcaster;
pub use self::air::Transmit;
use self::committer::Origin;
use self::database::Database;
pub use self::follower::{LogUpdate, Snapshot};
use self::leader::Leader;
pub use self::offline::{JOBS, Job, JobHost, JobResult, LeaseRules};
use self::replies::Replies;
use self::role::Role;
use crate::TicketInfo;
use crate::store::{Batch, RecoveredState, StoreRequest, Stored};

/// How often a leader with unsealed commits sees whether it has a new seal for the other cells.
const SEALING_INTERVAL: Duration = Duration::from_millis(5);
/// Certifiers name no deadlines. While a seal, a lock's timeout or an expiry may come, they are asked this often.
const TICK: Duration = Duration::from_millis(2);

/// Validates commits, hands them to the store, and broadcasts what is durable.
///
/// ```text
/// handle_request → poll_store_request → (the store syncs) → handle_stored → poll_transmit → poll_reply
/// ```
///
/// After any input, and at [`next_deadline`](Self::next_deadline), drain the outputs in this order:
/// [`poll_store_request`](Self::poll_store_request), [`poll_job`](Self::poll_job),
/// [`poll_transmit`](Self::poll_transmit), [`poll_reply`](Self::poll_reply). A report then leaves before the reply to
/// its writer, who is about to read it.
///
/// `T` is the driver's *responder*: whatever it needs to send a reply to whoever asked.
pub struct Core<T> {
    run: Run,
    role: Role<T>,
    database: Database,
    air: Broadcaster,
    /// Replies that may leave.
    replies: Replies<T>,
    /// Acknowledgements that wait until a long report has been aired.
    held_acknowledgements: Replies<T>,
    lease_rules: LeaseRules,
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
        let mut database = Database::new(rows, recovered.last);
        if let Some(deletions) = &recovered.deletions {
            database.recover_changes(now, deletions);
        }
        let role = Role::Standalone(new_leader(now, run, &schedule, recovered));
        let mut core = Self::with_role(now, run, schedule, database, role);
        core.set_lease_rules(LeaseRules::default());
        core
    }

    fn with_role(
        now: Time,
        run: &Run,
        schedule: Schedule,
        database: Database,
        role: Role<T>,
    ) -> Self {
        Self {
            run: run.clone(),
            role,
            air: Broadcaster::new(now, run, protocol(run), schedule, &database),
            database,
            replies: Replies::new(),
            held_acknowledgements: Replies::new(),
            lease_rules: LeaseRules::default(),
            is_closed: false,
            reloads: 0,
        }
    }

    /// The greeting for a new connection, without the broadcast key, which the driver adds.
    pub fn welcome(&self, now: Time) -> Welcome {
        Welcome {
            version: VERSION,
            epoch: self.run.epoch,
            run: self.run.number,
            position: self.database.durable().position,
            time: now,
            key_generation: 0,
            key: [0; 32],
            protocol: self.run.protocol,
            salt: Some(self.run.salt),
            lineage: self.run.lineage.clone(),
        }
    }

    /// Takes a request that was made with this ticket. The driver has checked its sizes and rights, and bounds
    /// how many are unanswered.
    ///
    /// A request that waits for nothing is answered here. Any other is answered by [`poll_reply`](Self::poll_reply).
    #[must_use]
    pub fn handle_request(
        &mut self,
        now: Time,
        responder: T,
        ticket: &TicketInfo,
        request: Request,
    ) -> Option<(T, Reply)> {
        match (request, self.role.leader_with_replies(&mut self.replies)) {
            (Request::Commit(commit), Some((leader, replies))) => {
                leader.committer.submit(now, Origin::Agent(responder), commit, replies);
            }
            (Request::Lock(lock), Some((leader, replies))) => {
                leader.lock(now, responder, lock, replies)
            }
            (Request::Offline(request), Some((leader, _))) => {
                leader.offline.handle_request(responder, ticket.clone(), request);
            }
            (Request::Commit(_) | Request::Lock(_) | Request::Offline(_), None) => {
                let refusal = RefusalKind::Busy.because("the server no longer leads");
                self.replies.push_back((responder, refusal.into()));
            }
            (Request::Sync, _) => self.handle_sync(responder),
            (Request::Pull(range), _) => return Some((responder, self.pull(now, &range))),
            (Request::Release(holder), leader) => {
                leader.into_iter().for_each(|(leader, _)| leader.committer.release(holder));
                return Some((responder, Reply::Done));
            }
            (Request::Repair { after, through }, _) => {
                self.air.request_repeats(now, after, through);
                return Some((responder, Reply::Done));
            }
            (Request::Changes { since }, _) => {
                self.air.request_changes(now, &self.database, since);
                return Some((responder, Reply::Done));
            }
            (Request::Status | Request::Admin(_), _) => {
                return Some((
                    responder,
                    RefusalKind::Invalid.because("that request is for the driver").into(),
                ));
            }
        }
        None
    }

    /// Certifies the waiting commits, and returns them as the next batch to store. A follower asks to read
    /// the log instead.
    ///
    /// One request is with the store at a time. What arrives meanwhile forms the next batch, which is the group commit.
    pub fn poll_store_request(&mut self, now: Time) -> Option<StoreRequest> {
        let Some((leader, replies)) = self.role.leader_with_replies(&mut self.replies) else {
            return self.poll_log_read(now).map(StoreRequest::ReadLog);
        };
        let batch =
            leader.poll_batch(now, self.air.capacity(&self.database), &self.database, replies);
        self.air.reject(leader.committer.take_rejected());
        let Role::Leader(leader, fence) = &mut self.role else {
            return batch.map(StoreRequest::Write);
        };

        // A shared store also gets the seal, and empty batches that only ask whether this server still leads.
        // The next leader dates its commits above the newest timestamp stored, and knows of no higher promise.
        let seal = leader.committer.seal(now).min(leader.committer.durable().timestamp);
        let is_due = fence.is_due(now, false) || seal > fence.seal;
        let batch = batch.or_else(|| if is_due { leader.empty_batch() } else { None })?;
        fence.begin(now);
        Some(StoreRequest::Write(Batch { seal: seal.max(fence.seal), ..batch }))
    }

    /// The batch is durable, so its commits may be aired and acknowledged.
    pub fn handle_stored(&mut self, now: Time, batch: Batch) {
        match &mut self.role {
            Role::Standalone(leader) => {
                leader.stored(&batch, &mut self.replies);
                self.air.publish_unacknowledged(now, &mut self.database, batch.commits);
            }
            Role::Leader(leader, fence) => {
                self.air.set_current_as_of(fence.began());
                self.replies.extend(fence.confirm(batch.last, batch.seal));
                leader.stored(&batch, &mut self.replies);
                // Another cell may air the commits sooner than this one, so no acknowledgement can be held back.
                self.air.publish(now, &mut self.database, batch.commits);
            }
            Role::Follower(_) => unreachable!("a follower stores nothing"),
        }
        assert_eq!(self.database.durable(), batch.last, "the database has every stored commit");
    }

    /// In place of [`handle_stored`](Self::handle_stored): the embedded store could not take the batch. No further commit is taken, and the
    /// broadcast goes on.
    pub fn handle_store_failure(&mut self, cause: String) {
        if let Role::Standalone(leader) = &mut self.role {
            leader.fail(cause, &mut self.replies);
        }
    }

    /// The next datagrams that the rate allows. Reports go first.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit<'_>> {
        self.air.offer_seal(self.role.seal(now));
        self.air.poll_transmit(now, &mut self.database)
    }

    /// The next reply.
    pub fn poll_reply(&mut self) -> Option<(T, Reply)> {
        if self.air.unacknowledged_after().is_none() {
            return self.held_acknowledgements.pop_front().or_else(|| self.replies.pop_front());
        }
        loop {
            match self.replies.pop_front()? {
                held @ (_, Reply::Accepted(_) | Reply::Offline(_)) => {
                    self.held_acknowledgements.push_back(held)
                }
                other => return Some(other),
            }
        }
    }

    /// When to poll again if no input comes first.
    pub fn next_deadline(&self, now: Time) -> Time {
        let store = match &self.role {
            _ if self.is_closed => None,
            Role::Standalone(_) => None,
            Role::Leader(_, fence) if fence.seal < self.database.durable().timestamp => {
                fence.deadline(false).map(|at| at.min(now + SEALING_INTERVAL))
            }
            Role::Leader(_, fence) => fence.deadline(false),
            Role::Follower(fence) => fence.deadline(!self.air.capacity(&self.database).is_full()),
        };
        let offline = self.role.leader().and_then(Leader::next_deadline);
        let is_waiting = !self.air.has_sealed_all()
            || self.role.leader().is_some_and(|leader| leader.committer.has_waiting());
        let tick = (is_waiting && self.air.is_idle(now)).then(|| now + TICK);
        [store, offline, tick].into_iter().flatten().fold(self.air.next_deadline(now), Time::min)
    }

    /// Asks for a point after which no commit has been acknowledged, by this server or any other.
    pub fn handle_sync(&mut self, responder: T) {
        match &mut self.role {
            Role::Standalone(leader) => leader.committer.sync(responder, &mut self.replies),
            Role::Leader(_, fence) | Role::Follower(fence) => fence.sync(responder),
        }
    }

    /// The first page of a range, as of the last report.
    fn pull(&mut self, now: Time, range: &KeyRange) -> Reply {
        self.air.offer_seal(self.role.seal(now));
        let page = self.air.pull(now, &self.database, range);
        let dependencies = match (&page.rows[..], self.role.leader()) {
            ([row], Some(leader)) if Span::Key(row.key.clone()).range() == *range => {
                leader.committer.dependencies(&row.key)
            }
            _ => None,
        };
        match dependencies {
            Some(dependencies) => Reply::PageWithDependencies(page, dependencies),
            None => Reply::Page(page),
        }
    }
}

fn protocol(run: &Run) -> Protocol {
    Protocol::from_number(run.protocol).expect("the driver chose it")
}

fn new_leader<T>(
    now: Time,
    run: &Run,
    schedule: &Schedule,
    recovered: RecoveredState,
) -> Box<Leader<T>> {
    let certifier = protocol(run).certifier(recovered.last, &settings(schedule));
    Box::new(Leader::new(now, run, certifier, recovered))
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
