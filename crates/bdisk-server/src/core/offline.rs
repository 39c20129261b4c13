//! The core's side of offline work: between the desk, the committer and the driver.

use bdisk_steps::Rows;
use bdisk_wire::block::Run;
use bdisk_wire::offline::{Ask, digest};
use bdisk_wire::{CommitId, Position, Span, Time};

use super::{Core, Done, Job, LeaseRules};
use crate::TicketInfo;
use crate::store::Batch;

/// Whose a commit is.
pub(super) enum Origin<T> {
    Agent(T),
    Desk(CommitId),
}

/// A secret that no other run has.
pub(super) fn secret(run: &Run) -> [u8; 32] {
    let digest = digest(&("desk", run.signing_seed, run.epoch, run.number, run.salt));
    std::array::from_fn(|i| digest.get(i).copied().unwrap_or_default())
}

impl<T> Core<T> {
    /// Changes what leases are granted from now on.
    pub fn set_lease_rules(&mut self, rules: LeaseRules) {
        self.desk.set_rules(rules);
    }

    /// Queues the request of an offline agent that has shown this ticket.
    pub fn offline(&mut self, asker: T, ticket: TicketInfo, ask: Ask) {
        self.desk.ask(asker, ticket, ask);
    }

    /// Ends the leases of a ticket.
    pub fn revoke_ticket(&mut self, name: String) {
        self.desk.revoke_ticket(name);
    }

    /// The next steps to validate. Run them on another thread, and give each result to
    /// [`job_done`](Self::job_done).
    pub fn poll_job(&mut self) -> Option<Job> {
        self.desk.poll_job()
    }

    /// What a span holds, as of the last durable commit. It is for jobs.
    pub fn read(&self, span: &Span) -> (Position, Rows) {
        (self.durable().position, self.air.read(span))
    }

    /// Takes the result of a job.
    pub fn job_done(&mut self, done: Done) {
        self.desk.done(done);
    }

    /// The desk's turn, before a batch is formed.
    pub(super) fn serve_desk(&mut self, now: Time) {
        for commit in self.desk.turn(now) {
            self.committer.submit(now, Origin::Desk(commit.id), commit);
        }
        self.start_jobs();
    }

    fn start_jobs(&mut self) {
        self.sort_replies();
        self.desk.start_jobs(self.committer.durable(), |span| self.air.read(span));
    }

    /// Adds what the desk has to store to a batch of commits, or makes a batch of that alone.
    pub(super) fn add_records(&mut self, batch: Option<Batch>) -> Option<Batch> {
        match &batch {
            Some(batch) => batch.commits.iter().for_each(|c| self.desk.accepted(c.receipt.id)),
            // No batch will wake the desk for a commit that was just rejected.
            None => self.start_jobs(),
        }
        let records = self.desk.take_records();
        match batch {
            Some(batch) => Some(Batch { records, ..batch }),
            None if records.is_empty() => {
                self.desk.stored();
                None
            }
            None => Some(Batch { commits: Vec::new(), records, last: self.durable() }),
        }
    }

    pub(super) fn sort_replies(&mut self) {
        while let Some((origin, reply)) = self.committer.poll_reply() {
            match origin {
                Origin::Agent(asker) => self.desk.relay(asker, reply),
                Origin::Desk(commit) => self.desk.answered(commit, reply),
            }
        }
    }
}
