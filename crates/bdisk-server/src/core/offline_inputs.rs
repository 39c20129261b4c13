//! The core's side of offline work: between the offline coordinator and the driver.

use std::collections::BTreeSet;
use std::time::Duration;

use bdisk_steps::Rows;
use bdisk_wire::offline::Ask;
use bdisk_wire::{Position, Span};

use super::{Core, Job, JobResult, LeaseRules};
use crate::TicketInfo;

impl<T> Core<T> {
    /// Changes what leases are granted from now on.
    pub(crate) fn set_lease_rules(&mut self, rules: LeaseRules) {
        self.lease_rules = rules;
        self.leader.iter_mut().for_each(|leader| leader.offline.set_rules(rules));
    }

    /// The clock has jumped by this much, in no time. Leases must not end early for it.
    pub fn clock_was_set_forward(&mut self, by: Duration) {
        self.leader.iter_mut().for_each(|leader| leader.offline.skip_time(by));
    }

    /// Queues the request of an offline agent that has shown this ticket.
    pub fn offline(&mut self, responder: T, ticket: TicketInfo, ask: Ask) {
        self.if_leading(responder, |leader, responder| leader.offline.ask(responder, ticket, ask));
    }

    /// Ends the leases of a ticket.
    pub(crate) fn revoke_ticket(&mut self, name: String) {
        if let Some(leader) = &mut self.leader {
            leader.offline.revoke_ticket(name);
        }
    }

    /// Ends the leases of every ticket but these. A server that begins to lead may have missed a revocation.
    pub(crate) fn keep_only_tickets(&mut self, names: &BTreeSet<String>) {
        let lease_tickets =
            self.leader.as_ref().map(|leader| leader.offline.lease_tickets()).unwrap_or_default();
        lease_tickets.difference(names).for_each(|name| self.revoke_ticket(name.clone()));
    }

    /// The next steps to validate. Run them on another thread, and give each result to
    /// [`job_done`](Self::job_done).
    pub fn poll_job(&mut self) -> Option<Job> {
        self.leader.as_mut()?.offline.poll_job()
    }

    /// What a span holds, as of the last durable commit. It is for jobs.
    pub fn read(&self, span: &Span) -> (Position, Rows) {
        (self.durable.position, self.air.read(span))
    }

    /// Takes the result of a job that was handed out in the run with this number.
    pub fn job_done(&mut self, run: u32, done: JobResult) {
        if let Some(leader) = self.leader.as_mut().filter(|_| run == self.run.number) {
            leader.offline.done(done);
        }
    }
}
