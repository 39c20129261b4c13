//! The core's inputs and outputs beside the path of a commit: settings, tickets, offline steps, stopping and status.

use std::collections::BTreeSet;
use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_steps::Rows;
use bdisk_wire::uplink::Refusal;
use bdisk_wire::{Position, Span, Time};

use super::leader::Leader;
use super::offline::{Job, JobResult, LeaseRules};
use super::{Core, protocol, settings};
use crate::Status;

impl<T> Core<T> {
    /// Encrypts the broadcast from now on with this key.
    pub fn encrypt(&mut self, generation: u32, key: &[u8; 32]) {
        self.air.encrypt(generation, key);
    }

    /// Changes the schedule. Reports go on without a gap; the disks start a new cycle.
    pub fn reschedule(&mut self, now: Time, schedule: Schedule) {
        if let Some(leader) = self.role.leader_mut() {
            leader.committer.configure(&settings(&schedule));
        }
        self.air.reschedule(now, schedule, &self.database);
    }

    /// Changes what leases are granted from now on.
    pub(crate) fn set_lease_rules(&mut self, rules: LeaseRules) {
        self.lease_rules = rules;
        if let Some(leader) = self.role.leader_mut() {
            leader.offline.set_rules(rules);
        }
    }

    /// The clock has jumped forward by this much, in no time. Leases must not end early for it.
    pub fn handle_clock_step(&mut self, step: Duration) {
        if let Some(leader) = self.role.leader_mut() {
            leader.offline.skip_time(step);
        }
    }

    /// Ends the leases of a ticket, and refuses the waiting commits whose responders `is_revoked` picks.
    pub(crate) fn handle_revocation(
        &mut self,
        now: Time,
        ticket: String,
        is_revoked: impl Fn(&T) -> bool,
        refusal: Refusal,
    ) {
        if let Some((leader, replies)) = self.role.leader_with_replies(&mut self.replies) {
            leader.refuse_waiting(now, is_revoked, refusal, replies);
            leader.offline.revoke_ticket(ticket);
        }
    }

    /// Ends the leases of every ticket but these. A server that begins to lead may have missed a revocation.
    pub(crate) fn keep_only_tickets(&mut self, names: &BTreeSet<String>) {
        let Some(Leader { offline, .. }) = self.role.leader_mut() else { return };
        offline
            .lease_tickets()
            .difference(names)
            .for_each(|name| offline.revoke_ticket(name.clone()));
    }

    /// The next offline steps to validate. Run them on another thread, and give each result to
    /// [`handle_job_result`](Self::handle_job_result).
    pub fn poll_job(&mut self) -> Option<Job> {
        self.role.leader_mut()?.offline.poll_job()
    }

    /// What a span holds as of the last durable commit, for a job.
    pub fn read(&self, span: &Span) -> (Position, Rows) {
        (self.database.durable().position, self.database.read(span))
    }

    /// Takes the result of a job that was handed out in the run with this number.
    pub fn handle_job_result(&mut self, run: u32, result: JobResult) {
        if let Some(leader) = self.role.leader_mut().filter(|_| run == self.run.number) {
            leader.offline.handle_job_result(result);
        }
    }

    /// Refuses further commits, and reports and seals the rest. Poll on until [`is_drained`](Self::is_drained).
    pub fn close(&mut self) {
        self.is_closed = true;
        self.role.leader_mut().into_iter().for_each(Leader::close);
        self.air.close();
    }

    /// Whether a closed server has stored, reported and sealed everything.
    pub fn is_drained(&self) -> bool {
        !self.role.leader().is_some_and(Leader::is_storing) && self.air.is_drained()
    }

    /// Whether the server takes commits, as far as it knows.
    pub fn is_leading(&self) -> bool {
        self.role.leader().is_some()
    }

    /// The epoch of the database.
    pub fn epoch(&self) -> u64 {
        self.run.epoch
    }

    /// The number of the server's run.
    pub fn run(&self) -> u32 {
        self.run.number
    }

    /// No commit after this position has been acknowledged.
    pub fn acknowledged(&self) -> Position {
        self.air.unacknowledged_after().unwrap_or(self.database.durable().position)
    }

    /// The counters.
    pub fn status(&self) -> Status {
        let mut status = Status {
            protocol: protocol(&self.run).name().into(),
            epoch: self.run.epoch,
            leading: self.is_leading(),
            commits_behind: self.role.fence().map_or(0, |fence| fence.behind),
            reloads: self.reloads,
            ..Status::default()
        };
        self.role.leader().inspect(|leader| leader.describe(&mut status));
        self.air.describe(&self.database, &mut status);
        status
    }
}
