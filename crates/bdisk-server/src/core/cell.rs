//! The core's side of a store that several servers share: following its log, and taking the lead or losing it.
//!
//! Every change of leader begins a new run in every cell, before anything of the new term is aired. That is how
//! agents learn that their locks are gone.

use std::collections::BTreeSet;

use bdisk_schedule::Schedule;
use bdisk_txn::Protocol;
use bdisk_wire::block::Run;
use bdisk_wire::uplink::{Point, Reply};
use bdisk_wire::{Blob, Time, Timestamp};

use super::Core;
use super::air::Broadcaster;
use super::fence::Fence;
use super::leader::Leader;
use crate::store::{Batch, LogRead, RecoveredState, Stored, Tail};

/// The whole database, as a shared store had it at one moment.
pub struct Snapshot {
    /// That moment or an earlier one, on this server's clock.
    pub taken_at: Time,
    /// The last position and the newest timestamp.
    pub last: Point,
    /// The seal that was stored.
    pub seal: Timestamp,
    /// Every key, in order.
    pub rows: Vec<(Blob, Stored)>,
}

/// What came of a [`LogRead`].
pub enum LogUpdate {
    /// The log goes on, in the same term.
    Tail(Tail),
    /// Another server has begun a term.
    NewLeader(Run, Tail),
    /// This server has begun a term.
    Lead {
        /// Its number is the term's.
        run: Run,
        /// All the rest of the log.
        tail: Tail,
        /// As the last leader left them.
        recovered: RecoveredState,
        /// The names of the tickets that were valid after that.
        tickets: BTreeSet<String>,
    },
    /// The log no longer reaches back to this server.
    Reload(Run, Snapshot),
}

impl<T> Core<T> {
    /// A server that shares its store. It starts as a follower: besides the rest, drain
    /// [`poll_log_read`](Self::poll_log_read). While it leads, some batches are empty, and only ask whether it still does.
    pub fn follower(now: Time, run: &Run, schedule: Schedule, snapshot: Snapshot) -> Self {
        let Snapshot { taken_at, last, seal, rows } = snapshot;
        let mut core = Self::on_the_air(now, run, schedule, last, rows);
        core.air.start_unsealed(seal);
        core.air.set_current_as_of(taken_at);
        core.fence = Some(Fence::new(now, seal));
        core
    }

    /// The store says that it has more. That is only a hint: a follower also looks by itself.
    pub fn handle_log_advanced(&mut self) {
        self.fence.iter_mut().for_each(Fence::handle_log_advanced);
    }

    /// The next read of the log. There is one at a time: answer it with [`found`](Self::found), however long
    /// that takes.
    pub fn poll_log_read(&mut self, now: Time) -> Option<LogRead> {
        let fence = self.fence.as_mut().filter(|_| self.leader.is_none() && !self.is_closed)?;
        // Nobody waits for a follower's air. When that is full, the follower falls behind.
        let bytes = self.air.capacity().bytes();
        fence.is_due(now, bytes > 0).then(|| {
            fence.begin(now);
            LogRead { after: self.durable.position, bytes }
        })
    }

    /// Takes the result of a log read.
    pub fn found(&mut self, now: Time, update: LogUpdate) {
        match update {
            LogUpdate::Tail(tail) => self.follow(now, tail),
            LogUpdate::NewLeader(run, tail) => {
                self.begin_run(now, &run);
                self.follow(now, tail);
            }
            LogUpdate::Lead { run, tail, recovered, tickets } => {
                self.begin_run(now, &run);
                self.follow(now, tail);
                assert_eq!(self.durable, recovered.last, "a leader has every commit");
                self.lead(now, &run, recovered);
                self.keep_only_tickets(&tickets);
            }
            LogUpdate::Reload(run, snapshot) => {
                let fresh = Self::follower(now, &run, self.air.schedule().clone(), snapshot);
                let old = std::mem::replace(self, fresh);
                (self.lease_rules, self.reloads) = (old.lease_rules, old.reloads + 1);
                self.air.encrypt_like(&old.air);
                if old.is_closed {
                    self.close();
                }
            }
        }
    }

    /// A batch may not have been stored, or another server leads. Nothing that waits is answered: end every
    /// connection, and agents send it again.
    pub fn resign(&mut self, now: Time) {
        self.leader = None;
        self.fence = self.fence.take().map(|fence| Fence::new(now, fence.seal));
    }

    fn begin_run(&mut self, now: Time, run: &Run) {
        assert_eq!(Protocol::from_number(run.protocol), Some(self.protocol));
        self.run = run.clone();
        self.air.begin_run(now, run);
    }

    fn follow(&mut self, now: Time, Tail { commits, seal, last }: Tail) {
        let fence = self.fence.as_mut().expect("only a follower looks");
        commits.iter().for_each(|commit| self.durable.raise(commit.receipt.point));
        // They may have been acknowledged at any time since the last log read, so this comes before vouching anew.
        self.air.publish(now, commits);
        if let Some(time) = fence.follow(self.durable.position, last.position) {
            self.air.set_current_as_of(time);
        }
        self.replies.extend(fence.confirm(last, seal));
    }
}

/// Gives a leader's next batch its seal, or makes an empty one if there is a reason to go to the store.
pub(super) fn fence_batch<T>(
    now: Time,
    batch: Option<Batch>,
    leader: &mut Leader<T>,
    fence: &mut Fence<T>,
) -> Option<Batch> {
    hold_replies(leader, fence);
    // The next leader dates its commits above the newest timestamp stored, and knows of no higher promise.
    let seal = leader.committer.seal(now).min(leader.committer.durable().timestamp);
    let is_due = fence.is_due(now, false) || seal > fence.seal;
    let batch = batch.or_else(|| if is_due { leader.empty_batch() } else { None })?;
    fence.begin(now);
    Some(Batch { seal: seal.max(fence.seal), ..batch })
}

/// A leader's batch has passed the fence. Call it before the leader is told.
pub(super) fn batch_passed<T>(
    batch: &Batch,
    leader: &mut Leader<T>,
    fence: &mut Fence<T>,
    air: &mut Broadcaster,
) -> impl Iterator<Item = (T, Reply)> + use<T> {
    hold_replies(leader, fence);
    air.set_current_as_of(fence.began());
    fence.confirm(batch.last, batch.seal)
}

fn hold_replies<T>(leader: &mut Leader<T>, fence: &mut Fence<T>) {
    while let Some((responder, reply)) = leader.poll_reply() {
        fence.hold(responder, Some(reply));
    }
}
