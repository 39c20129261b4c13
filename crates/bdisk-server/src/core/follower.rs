//! The core's side of a store that several servers share: following its log, and taking the lead or losing it.
//!
//! Every change of leader begins a new run in every cell, before anything of the new term is aired. That is how
//! agents learn that their locks are gone.

use std::collections::BTreeSet;

use bdisk_schedule::Schedule;
use bdisk_wire::block::Run;
use bdisk_wire::uplink::Point;
use bdisk_wire::{Blob, Time, Timestamp};

use super::Core;
use super::database::Database;
use super::fence::Fence;
use super::role::Role;
use crate::store::{LogRead, RecoveredState, Stored, Tail};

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
    /// A server that shares its store. It starts as a follower, whose store requests read the log.
    pub fn follower(now: Time, run: &Run, schedule: Schedule, snapshot: Snapshot) -> Self {
        let Snapshot { taken_at, last, seal, rows } = snapshot;
        let role = Role::Follower(Fence::new(now, seal));
        let mut core = Self::with_role(now, run, schedule, Database::new(rows, last), role);
        core.air.start_unsealed(seal);
        core.air.set_current_as_of(taken_at);
        core
    }

    /// A shared store says that its log has grown. That is only a hint: a follower also reads it by itself.
    pub fn handle_log_advanced(&mut self) {
        if let Role::Follower(fence) | Role::Leader(_, fence) = &mut self.role {
            fence.handle_log_advanced();
        }
    }

    pub(super) fn poll_log_read(&mut self, now: Time) -> Option<LogRead> {
        let (Role::Follower(fence), false) = (&mut self.role, self.is_closed) else { return None };
        // Nobody waits for a follower's air. When that is full, the follower falls behind.
        let bytes = self.air.capacity(&self.database).bytes();
        fence.is_due(now, bytes > 0).then(|| {
            fence.begin(now);
            LogRead { after: self.database.durable().position, bytes }
        })
    }

    /// Takes the result of a [`LogRead`].
    pub fn handle_log_update(&mut self, now: Time, update: LogUpdate) {
        match update {
            LogUpdate::Tail(tail) => self.follow(now, tail),
            LogUpdate::NewLeader(run, tail) => {
                self.begin_run(now, &run);
                self.follow(now, tail);
            }
            LogUpdate::Lead { run, tail, recovered, tickets } => {
                self.begin_run(now, &run);
                self.follow(now, tail);
                assert_eq!(self.database.durable(), recovered.last, "a leader has every commit");
                self.take_lead(now, recovered);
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

    fn take_lead(&mut self, now: Time, recovered: RecoveredState) {
        let mut leader = super::new_leader(now, &self.run, self.air.schedule(), recovered);
        leader.offline.set_rules(self.lease_rules);
        if self.is_closed {
            leader.close();
        }
        let Role::Follower(fence) = &mut self.role else {
            unreachable!("only a follower reads the log")
        };
        let fence = std::mem::replace(fence, Fence::new(now, Timestamp::ZERO));
        self.role = Role::Leader(leader, fence);
    }

    /// A shared store has not confirmed a batch: it may not be stored, or another server leads. No waiting request
    /// is answered. The driver ends every connection, and agents send their requests again.
    pub fn handle_lead_lost(&mut self, now: Time) {
        let seal = self.role.fence().expect("only a shared store has terms").seal;
        self.role = Role::Follower(Fence::new(now, seal));
    }

    fn begin_run(&mut self, now: Time, run: &Run) {
        assert_eq!(run.protocol, self.run.protocol, "all cells run one protocol");
        self.run = run.clone();
        self.air.begin_run(now, run);
    }

    fn follow(&mut self, now: Time, Tail { commits, seal, last }: Tail) {
        let Role::Follower(fence) = &mut self.role else {
            unreachable!("only a follower reads the log")
        };
        // They may have been acknowledged at any time since the last read, so the air's time moves on only after this.
        self.air.publish(now, &mut self.database, commits);
        if let Some(time) = fence.follow(self.database.durable().position, last.position) {
            self.air.set_current_as_of(time);
        }
        self.replies.extend(fence.confirm(last, seal));
    }
}
