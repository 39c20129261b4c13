//! From a commit request to its answer: the duplicate check, certification and group commit.

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_txn::{Certifier, Placed, Setback, Settings};
use bdisk_wire::uplink::{Commit, Dependencies, Lock, Point, Refusal, RefusalKind, Reply};
use bdisk_wire::{CommitId, Time, Timestamp};

use super::air::Capacity;
use super::queue::{Blocked, Queue};
use super::receipts::Receipts;
use crate::Status;
use crate::store::{Accepted, Batch, Receipt};

/// The batch that the store is writing.
struct InFlight<T> {
    /// Its lowest timestamp, which no aired seal may reach.
    lowest: Timestamp,
    /// Rejections wait with it too, so that a retry finds the commit that it lost to.
    answers: Vec<(T, Reply)>,
}

pub(super) struct Committer<T> {
    epoch: u64,
    certifier: Box<dyn Certifier>,
    receipts: Receipts,
    /// The last position and newest timestamp given out.
    certified: Point,
    durable: Point,
    waiting: Queue<T>,
    in_flight: Option<InFlight<T>>,
    replies: VecDeque<(T, Reply)>,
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
            replies: VecDeque::new(),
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

    pub(super) fn submit(&mut self, now: Time, responder: T, commit: Commit) {
        match self.check(&commit) {
            Some(reply) => self.replies.push_back((responder, reply)),
            None => self.waiting.push(now, responder, commit),
        }
    }

    /// Locks are not stored, so they need not wait for a batch.
    pub(super) fn lock(&mut self, now: Time, responder: T, mut lock: Lock) {
        let reply = match &self.failure {
            Some(cause) => RefusalKind::Failed.because(cause).into(),
            None => match self.certifier.lock(now, &lock) {
                Ok(point) => Reply::Granted(point),
                Err(Setback::Rejected(conflict)) => Reply::Rejected(conflict),
                Err(Setback::Blocked(wait)) => {
                    lock.holder.timestamp = wait.turn;
                    return self.waiting.block(wait, responder, Blocked::Lock(lock));
                }
            },
        };
        self.replies.push_back((responder, reply));
    }

    pub(super) fn release(&mut self, holder: CommitId) {
        self.certifier.release(holder);
    }

    /// Answers once the batch in flight is durable. Its agents may have given up on it, and be about to read its
    /// keys to find out.
    pub(super) fn sync(&mut self, responder: T) {
        match (&mut self.in_flight, &self.failure) {
            (None, _) => self.replies.push_back((responder, Reply::Synced(self.durable))),
            (Some(batch), None) => batch.answers.push((responder, Reply::Synced(self.certified))),
            (Some(_), Some(cause)) => self.replies.push_back((responder, unsettled(cause))),
        }
    }

    /// Gives `reply` to the waiting commits that `is_dropped` picks, unless an earlier sending was applied.
    pub(super) fn drop_waiting(
        &mut self,
        now: Time,
        is_dropped: impl Fn(&T, &Commit) -> bool,
        reply: &Reply,
    ) {
        let is_new = |commit: &Commit| self.receipts.get(commit.id).is_none();
        for (responder, commit) in self.waiting.remove(now, |a, c| is_dropped(a, c) && is_new(c)) {
            commit.holder.iter().for_each(|holder| self.release(holder.id));
            self.replies.push_back((responder, reply.clone()));
        }
    }

    /// Takes up the requests that are no longer blocked.
    fn resume(&mut self, now: Time) {
        while let Some(blocker) = self.certifier.poll_freed() {
            for (responder, lock) in self.waiting.unblock(blocker) {
                self.lock(now, responder, lock);
            }
        }
    }

    pub(super) fn dependencies(&self, key: &[u8]) -> Option<Dependencies> {
        self.certifier.dependencies(key)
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

    /// Lets time pass for the certifier, also while no batch can be formed.
    pub(super) fn tick(&mut self, now: Time) {
        self.seal(now);
        if self.waiting.is_expiry_due(now) {
            self.drop_waiting(now, |_, commit| has_expired(now, commit), &Reply::Expired(now));
        }
        self.resume(now);
    }

    /// `obstacle` says why a commit cannot be certified yet.
    pub(super) fn poll_batch(
        &mut self,
        now: Time,
        mut capacity: Capacity,
        obstacle: impl Fn(&Commit) -> Option<Refusal>,
    ) -> Option<Batch> {
        if self.in_flight.is_some() || self.closed {
            return None;
        }
        let mut commits = Vec::new();
        let mut answers = Vec::new();
        while !capacity.is_full()
            && let Some((responder, commit)) =
                self.waiting.pop(|commit| capacity.fits(&commit.writes))
        {
            if let Some(reply) = self.duplicate_reply(&commit) {
                answers.push((responder, reply));
                continue;
            }
            let expired = has_expired(now, &commit).then_some(Reply::Expired(now));
            if let Some(reply) = expired.or_else(|| obstacle(&commit).map(Reply::from)) {
                // Its locks would block the very commit that it waits for.
                commit.holder.iter().for_each(|holder| self.release(holder.id));
                self.resume(now);
                answers.push((responder, reply));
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
                    answers.push((responder, Reply::Accepted(point)));
                }
                Err(Setback::Rejected(conflict)) => {
                    self.rejected += 1;
                    self.unreported_rejections.push(commit.id);
                    answers.push((responder, Reply::Rejected(conflict)));
                }
                Err(Setback::Blocked(wait)) => {
                    self.waiting.block(wait, responder, Blocked::Commit(commit))
                }
            }
            self.resume(now);
        }
        let Some(lowest) = commits.iter().map(|commit| commit.receipt.point.timestamp).min() else {
            self.replies.extend(answers);
            return None;
        };
        self.in_flight = Some(InFlight { lowest, answers });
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

    pub(super) fn stored(&mut self, batch: &Batch) {
        let in_flight = self.in_flight.take().expect("the driver stores only what it was given");
        self.replies.extend(in_flight.answers);
        self.durable = batch.last;
        self.accepted += batch.commits.len() as u64;
        self.batches += 1;
    }

    /// The batch stays in flight for good: it may be on the disk, so the seal must stay below it.
    pub(super) fn fail(&mut self, cause: String) {
        for (responder, reply) in
            self.in_flight.iter_mut().flat_map(|batch| batch.answers.drain(..))
        {
            let reply = match reply {
                Reply::Accepted(point) if point.position > self.durable.position => {
                    Reply::Uncertain(cause.clone())
                }
                Reply::Synced(_) => unsettled(&cause),
                other => other,
            };
            self.replies.push_back((responder, reply));
        }
        self.failure = Some(cause.clone());
        for (responder, request) in std::mem::take(&mut self.waiting).into_requests() {
            let screened = match request {
                Blocked::Commit(commit) => self.check(&commit),
                Blocked::Lock(_) => None,
            };
            let reply = screened.unwrap_or_else(|| RefusalKind::Failed.because(&cause).into());
            self.replies.push_back((responder, reply));
        }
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

    pub(super) fn poll_reply(&mut self) -> Option<(T, Reply)> {
        self.replies.pop_front()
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

/// The answer to a sync while a batch may or may not be on a failed disk.
fn unsettled(cause: &str) -> Reply {
    Reply::Uncertain(cause.into())
}
