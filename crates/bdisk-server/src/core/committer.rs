//! From a commit request to its answer: the duplicate check, certification and group commit.

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_txn::{Certifier, NotAccepted, Placed, Settings};
use bdisk_wire::uplink::{Commit, Dependencies, Lock, Point, Refusal, RefusalKind, Reply};
use bdisk_wire::{CommitId, Time, Timestamp};

use super::air::Capacity;
use super::queue::{Blocked, Queue};
use super::receipts::Receipts;
use super::replies::Replies;
use crate::Status;
use crate::store::{Accepted, Batch, Receipt};

/// Who waits for the outcome of a request.
pub(super) enum Origin<T> {
    Agent(T),
    /// The offline coordinator, for its commit with this id.
    Offline(CommitId),
}

/// The batch that the store is writing.
struct InFlight<T> {
    /// Its lowest timestamp, which no aired seal may reach.
    lowest: Timestamp,
    /// Rejections wait with it too, so that a retry finds the commit that it lost to.
    outcomes: Vec<(Origin<T>, Reply)>,
}

pub(super) struct Committer<T> {
    epoch: u64,
    certifier: Box<dyn Certifier>,
    receipts: Receipts,
    /// The last position and newest timestamp given out.
    certified: Point,
    durable: Point,
    waiting: Queue<Origin<T>>,
    in_flight: Option<InFlight<T>>,
    offline_outcomes: VecDeque<(CommitId, Reply)>,
    unreported_rejections: Vec<CommitId>,
    failure: Option<String>,
    closed: bool,
    accepted: u64,
    dated_back: u64,
    rejected: u64,
    duplicates: u64,
    batches: u64,
}

impl<T> Committer<T> {
    pub(super) fn new(
        epoch: u64,
        certifier: Box<dyn Certifier>,
        last: Point,
        receipts: Vec<Receipt>,
    ) -> Self {
        Self {
            epoch,
            certifier,
            receipts: Receipts::new(receipts, last.position),
            certified: last,
            durable: last,
            waiting: Queue::default(),
            in_flight: None,
            offline_outcomes: VecDeque::new(),
            unreported_rejections: Vec::new(),
            failure: None,
            closed: false,
            accepted: 0,
            dated_back: 0,
            rejected: 0,
            duplicates: 0,
            batches: 0,
        }
    }

    /// Queues a commit for the next batch.
    pub(super) fn submit(
        &mut self,
        now: Time,
        origin: Origin<T>,
        commit: Commit,
        replies: &mut Replies<T>,
    ) {
        match self.check(&commit) {
            Some(reply) => self.answer(origin, reply, replies),
            None => self.waiting.push(now, origin, commit),
        }
    }

    /// The answer to a commit that must not reach the certifier.
    fn check(&self, commit: &Commit) -> Option<Reply> {
        let invalid =
            |cause: &dyn std::fmt::Display| Some(RefusalKind::Invalid.because(cause).into());
        if commit.epoch != self.epoch {
            return Some(Reply::Forgotten(self.durable.position));
        }
        if let Err(exceeded) = commit.check_limits() {
            return invalid(&exceeded);
        }
        if !commit.is_canonical() {
            return invalid(&"the reads or writes of the commit are out of order or repeated");
        }
        let positions = commit.all_reads().map(|read| read.as_of);
        // Another cell may have aired the batch in flight before this server hears that it is durable.
        if positions.chain([commit.sent_after]).any(|position| position > self.certified.position)
            || commit.floor > self.certified.timestamp
        {
            return invalid(&"the commit names a report or a timestamp beyond the server's clock");
        }
        let cause = self.failure.as_ref()?;
        Some(match self.receipts.get(commit.id) {
            Some(point) if point.position <= self.durable.position => Reply::Accepted(point),
            Some(_) => Reply::Uncertain(cause.clone()),
            None if !self.receipts.reach_back_to(commit.sent_after) => {
                Reply::Forgotten(self.durable.position)
            }
            None => RefusalKind::Failed.because(cause).into(),
        })
    }

    /// Certifies waiting commits for as long as the air has capacity, and returns those that were accepted.
    ///
    /// `lease_refusal` says why a commit cannot be certified yet.
    pub(super) fn poll_batch(
        &mut self,
        now: Time,
        mut capacity: Capacity,
        lease_refusal: impl Fn(&Commit) -> Option<Refusal>,
        replies: &mut Replies<T>,
    ) -> Option<Batch> {
        if self.in_flight.is_some() || self.closed {
            return None;
        }
        let mut commits = Vec::new();
        let mut outcomes = Vec::new();
        while !capacity.is_full()
            && let Some((origin, commit)) = self.waiting.pop(|commit| capacity.fits(&commit.writes))
        {
            if let Some(reply) = self.duplicate_reply(&commit) {
                outcomes.push((origin, reply));
                continue;
            }
            let expired = has_expired(now, &commit).then_some(Reply::Expired(now));
            if let Some(reply) = expired.or_else(|| lease_refusal(&commit).map(Reply::from)) {
                // Its locks would block the very commit that it waits for.
                commit.holder.iter().for_each(|holder| self.release(holder.id));
                self.resume(now, replies);
                outcomes.push((origin, reply));
                continue;
            }
            let position = self.certified.position.next();
            match self.certifier.certify(now, &commit, position) {
                Ok(Placed { timestamp, precedes }) => {
                    let point = Point { position, timestamp };
                    let accepted = Accepted::new(commit, point, precedes);
                    self.accept(&accepted);
                    capacity.take(&accepted);
                    commits.push(accepted);
                    outcomes.push((origin, Reply::Accepted(point)));
                }
                Err(NotAccepted::Rejected(conflict)) => {
                    self.rejected += 1;
                    self.unreported_rejections.push(commit.id);
                    outcomes.push((origin, Reply::Rejected(conflict)));
                }
                Err(NotAccepted::Blocked(wait)) => {
                    self.waiting.block(wait, origin, Blocked::Commit(commit))
                }
            }
            self.resume(now, replies);
        }
        let Some(lowest) = commits.iter().map(|commit| commit.receipt.point.timestamp).min() else {
            self.answer_all(outcomes, replies);
            return None;
        };
        self.in_flight = Some(InFlight { lowest, outcomes });
        Some(Batch { commits, last: self.certified, ..Batch::default() })
    }

    /// The answer to a commit that was applied before, or may have been.
    fn duplicate_reply(&mut self, commit: &Commit) -> Option<Reply> {
        if let Some(point) = self.receipts.get(commit.id) {
            self.duplicates += 1;
            return Some(Reply::Accepted(point));
        }
        let is_known = self.receipts.reach_back_to(commit.sent_after);
        (!is_known).then_some(Reply::Forgotten(self.durable.position))
    }

    fn accept(&mut self, Accepted { receipt, precedes, .. }: &Accepted) {
        let is_last = receipt.point.timestamp > self.certified.timestamp && precedes.reach() == 0;
        self.dated_back += u64::from(!is_last);
        self.certified.raise(receipt.point);
        self.receipts.add(*receipt);
    }

    /// The batch in flight is durable, so its outcomes may be told.
    pub(super) fn stored(&mut self, batch: &Batch, replies: &mut Replies<T>) {
        let in_flight = self.in_flight.take().expect("the driver stores only what it was given");
        assert_eq!(batch.last, self.certified, "one batch is in flight at a time");
        self.answer_all(in_flight.outcomes, replies);
        self.durable = batch.last;
        self.accepted += batch.commits.len() as u64;
        self.batches += 1;
    }

    /// The store has failed. The batch stays in flight for good: it may be on the disk, so the seal must stay below it.
    pub(super) fn fail(&mut self, cause: String, replies: &mut Replies<T>) {
        let in_flight = self.in_flight.as_mut().map(|batch| std::mem::take(&mut batch.outcomes));
        for (origin, reply) in in_flight.unwrap_or_default() {
            let reply = match reply {
                Reply::Accepted(point) if point.position <= self.durable.position => reply,
                Reply::Accepted(_) | Reply::Synced(_) => Reply::Uncertain(cause.clone()),
                other => other,
            };
            self.answer(origin, reply, replies);
        }
        self.failure = Some(cause.clone());
        for (origin, request) in std::mem::take(&mut self.waiting).into_requests() {
            let reply = match request {
                Blocked::Commit(commit) => self.check(&commit),
                Blocked::Lock(_) => None,
            };
            self.answer(
                origin,
                reply.unwrap_or_else(|| RefusalKind::Failed.because(&cause).into()),
                replies,
            );
        }
    }

    fn answer(&mut self, origin: Origin<T>, reply: Reply, replies: &mut Replies<T>) {
        match origin {
            Origin::Agent(responder) => replies.push_back((responder, reply)),
            Origin::Offline(commit) => self.offline_outcomes.push_back((commit, reply)),
        }
    }

    fn answer_all(&mut self, outcomes: Vec<(Origin<T>, Reply)>, replies: &mut Replies<T>) {
        outcomes.into_iter().for_each(|(origin, reply)| self.answer(origin, reply, replies));
    }

    /// Answers once the batch in flight is durable. Its agents may have given up on it, and be about to read its
    /// keys to find out.
    pub(super) fn sync(&mut self, responder: T, replies: &mut Replies<T>) {
        match (&mut self.in_flight, &self.failure) {
            (None, _) => replies.push_back((responder, Reply::Synced(self.durable))),
            (Some(batch), None) => {
                batch.outcomes.push((Origin::Agent(responder), Reply::Synced(self.certified)))
            }
            (Some(_), Some(cause)) => {
                replies.push_back((responder, Reply::Uncertain(cause.clone())))
            }
        }
    }

    /// Locks are not stored, so they need not wait for a batch.
    pub(super) fn lock(
        &mut self,
        now: Time,
        origin: Origin<T>,
        mut lock: Lock,
        replies: &mut Replies<T>,
    ) {
        let reply = match &self.failure {
            Some(cause) => RefusalKind::Failed.because(cause).into(),
            None => match self.certifier.lock(now, &lock) {
                Ok(point) => Reply::Granted(point),
                Err(NotAccepted::Rejected(conflict)) => Reply::Rejected(conflict),
                Err(NotAccepted::Blocked(wait)) => {
                    lock.holder.timestamp = wait.turn;
                    return self.waiting.block(wait, origin, Blocked::Lock(lock));
                }
            },
        };
        self.answer(origin, reply, replies);
    }

    pub(super) fn release(&mut self, holder: CommitId) {
        self.certifier.release(holder);
    }

    /// Takes up the requests that no lock blocks any more.
    fn resume(&mut self, now: Time, replies: &mut Replies<T>) {
        while let Some(blocker) = self.certifier.poll_freed() {
            for (origin, lock) in self.waiting.unblock(blocker) {
                self.lock(now, origin, lock, replies);
            }
        }
    }

    pub(super) fn has_waiting(&self) -> bool {
        self.waiting.len() > 0
    }

    /// Lets time pass for the seal, for locks and for expiries, also while no batch can be formed.
    pub(super) fn tick(&mut self, now: Time, replies: &mut Replies<T>) {
        self.seal(now);
        if self.waiting.is_expiry_due(now) {
            self.drop_waiting(
                now,
                |_, commit| has_expired(now, commit),
                &Reply::Expired(now),
                replies,
            );
        }
        self.resume(now, replies);
    }

    /// Gives `reply` to the waiting commits that `is_dropped` picks, unless an earlier sending was applied.
    pub(super) fn drop_waiting(
        &mut self,
        now: Time,
        is_dropped: impl Fn(&Origin<T>, &Commit) -> bool,
        reply: &Reply,
        replies: &mut Replies<T>,
    ) {
        let is_new = |commit: &Commit| self.receipts.get(commit.id).is_none();
        for (origin, commit) in self.waiting.remove(now, |o, c| is_dropped(o, c) && is_new(c)) {
            commit.holder.iter().for_each(|holder| self.release(holder.id));
            self.answer(origin, reply.clone(), replies);
        }
    }

    pub(super) fn dependencies(&self, key: &[u8]) -> Option<Dependencies> {
        self.certifier.dependencies(key)
    }

    /// What is waiting gets no answer. Its agent sends it again to the next server.
    pub(super) fn close(&mut self) {
        self.closed = true;
        let (seal_lag, lock_timeout) = (Duration::ZERO, Duration::ZERO);
        self.certifier.configure(&Settings { seal_lag, lock_timeout, ..Settings::default() });
    }

    /// The certifier's seal, held below every commit that is not durable.
    pub(super) fn seal(&mut self, now: Time) -> Timestamp {
        let in_flight = self.in_flight.as_ref().map_or(Timestamp::MAX, |batch| batch.lowest);
        self.certifier.seal(now, Timestamp(in_flight.0 - 1))
    }

    pub(super) fn configure(&mut self, settings: &Settings) {
        self.certifier.configure(settings);
    }

    pub(super) fn durable(&self) -> Point {
        self.durable
    }

    /// What became of a commit of the offline coordinator.
    pub(super) fn poll_offline_outcome(&mut self) -> Option<(CommitId, Reply)> {
        self.offline_outcomes.pop_front()
    }

    pub(super) fn take_rejected(&mut self) -> Vec<CommitId> {
        std::mem::take(&mut self.unreported_rejections)
    }

    pub(super) fn describe(&self, status: &mut Status) {
        status.accepted = self.accepted;
        status.dated_back = self.dated_back;
        status.rejected = self.rejected;
        status.duplicates = self.duplicates;
        status.batches = self.batches;
        status.waiting_commits = self.waiting.len() as u64;
        status.store_error.clone_from(&self.failure);
    }
}

fn has_expired(now: Time, commit: &Commit) -> bool {
    commit.expires_at.is_some_and(|expiry| expiry <= now)
}
