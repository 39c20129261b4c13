//! Where offline agents hand in their work.
//!
//! ```text
//! request → inbox → waiting → Job ┈(driver)┈▶ Done → commit → certifier → answer, in the commit's batch
//!                  ▲                       │        │         │
//!                  ├─── the state moved ───┴────────│─────────┘
//!                  └─── the lease ended ─────── blocked → timeout, which ends its own leases
//! ```
//!
//! The offline coordinator acts only between batches, when all that is certified is durable. So a lease is granted and the state
//! under it is read at one point of the commit order, and an answer leaves only once what it says is stored.

mod clock;
mod job;
mod ledger;
mod quotas;
mod requests;
#[cfg(test)]
mod tests;
mod work;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bdisk_text::escape;
use bdisk_text::units::format_duration;
use bdisk_txn::lease::Entry;
use bdisk_wire::offline::{LEASED, OfflineRequest};
use bdisk_wire::uplink::{Commit, Refusal, RefusalKind, Reply};
use bdisk_wire::{Blob, CommitId, Span, Time};

pub use self::job::{Job, JobHost, JobResult};
use self::ledger::Ledger;
use self::work::Work;
use crate::store::Record;
use crate::{LeaseStatus, Status, TicketInfo};

/// How many jobs are out at once, and so how many threads a driver needs for them.
pub const JOBS: usize = 4;
/// How many requests may be unanswered.
const REQUESTS: usize = 1024;

/// What leases a server grants.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LeaseRules {
    /// How many transactions may have priority over writers on one key.
    pub limit: usize,
    /// A lease that is asked for longer is cut to this.
    pub longest: Duration,
    /// How long an offline transaction waits at final validation. Then it loses its own leases, which ends any
    /// deadlock.
    pub wait: Duration,
}

impl Default for LeaseRules {
    fn default() -> Self {
        Self { limit: 1, longest: Duration::from_secs(3600), wait: Duration::from_secs(10) }
    }
}

enum Event<T> {
    Request(T, TicketInfo, OfflineRequest),
    JobResult(JobResult),
    TicketRevoked(String),
}

pub(super) struct OfflineCoordinator<T> {
    epoch: u64,
    rules: LeaseRules,
    ledger: Ledger,
    inbox: VecDeque<Event<T>>,
    /// Submissions that have no answer yet, in order of arrival.
    work: Vec<Work<T>>,
    jobs: VecDeque<Job>,
    jobs_made: u64,
    /// The number of each ticket's latest job.
    served: BTreeMap<String, u64>,
    /// The transaction of each commit that the committer has.
    committing: BTreeMap<CommitId, CommitId>,
    secret: [u8; 32],
    commits_made: u64,
    /// Answers that wait for the next batch, or for the one that is being stored.
    held: Vec<(T, Reply)>,
    replies: VecDeque<(T, Reply)>,
    failure: Option<String>,
    committed: u64,
    refused: u64,
    steps_rerun: u64,
}

impl<T> OfflineCoordinator<T> {
    /// `secret` is this run's own.
    pub(super) fn new(now: Time, epoch: u64, secret: [u8; 32], records: Vec<(Blob, Blob)>) -> Self {
        Self {
            epoch,
            rules: LeaseRules::default(),
            ledger: Ledger::new(now, records),
            inbox: VecDeque::new(),
            work: Vec::new(),
            jobs: VecDeque::new(),
            jobs_made: 0,
            served: BTreeMap::new(),
            committing: BTreeMap::new(),
            secret,
            commits_made: 0,
            held: Vec::new(),
            replies: VecDeque::new(),
            failure: None,
            committed: 0,
            refused: 0,
            steps_rerun: 0,
        }
    }

    pub(super) fn set_rules(&mut self, rules: LeaseRules) {
        self.rules = rules;
        self.ledger.leases.set_limit(rules.limit);
    }

    /// The driver has checked its [sizes](OfflineRequest::check_limits).
    pub(super) fn handle_request(
        &mut self,
        responder: T,
        ticket: TicketInfo,
        request: OfflineRequest,
    ) {
        let refusal = match &self.failure {
            Some(cause) => RefusalKind::Failed.because(cause),
            None if self.inbox.len() + self.work.len() >= REQUESTS => {
                RefusalKind::Busy.because("the server is at its limit of 1,024 offline requests")
            }
            None => return self.inbox.push_back(Event::Request(responder, ticket, request)),
        };
        self.replies.push_back((responder, refusal.into()));
    }

    pub(super) fn handle_job_result(&mut self, done: JobResult) {
        if self.failure.is_none() {
            self.inbox.push_back(Event::JobResult(done));
        }
    }

    pub(super) fn revoke_ticket(&mut self, name: String) {
        self.inbox.push_back(Event::TicketRevoked(name));
    }

    /// The tickets that hold leases or wait for them.
    pub(super) fn lease_tickets(&self) -> BTreeSet<String> {
        self.ledger.lease_tickets.values().cloned().collect()
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    /// Acts on all that has come in. Call it only between batches, and give the committer what it returns.
    pub(super) fn poll_commits(&mut self, now: Time) -> Vec<Commit> {
        self.ledger.clock.advance(now);
        self.ledger.leases.expire(self.now());
        let mut commits = Vec::new();
        while let Some(event) = self.inbox.pop_front() {
            match event {
                Event::Request(responder, ticket, request) => self.take(responder, ticket, request),
                Event::JobResult(done) => commits.extend(self.finish_job(done)),
                Event::TicketRevoked(name) => self.end_work_of(&name),
            }
        }
        self.end_waits();
        commits
    }

    pub(super) fn skip_time(&mut self, step: Duration) {
        self.ledger.clock.skip(step);
    }

    /// The time of leases and waits.
    fn now(&self) -> Time {
        self.ledger.clock.now()
    }

    /// When the offline coordinator needs a turn if nothing comes in.
    pub(super) fn next_deadline(&self) -> Option<Time> {
        let next =
            self.blocked().map(|work| work.timeout).chain(self.ledger.next_deadline()).min()?;
        Some(self.ledger.clock.to_server_time(next.min(self.now() + Duration::from_secs(1))))
    }

    /// Why a commit must wait, if it must. An online one waits at its agent, which sends it again: held here, it
    /// could be applied after its agent has given up, and every timeout would be an unknown outcome.
    pub(super) fn lease_refusal(&self, commit: &Commit) -> Option<Refusal> {
        let holder = self.committing.get(&commit.id).copied();
        let entry = self.ledger.leases.obstacle(holder, commit)?;
        Some(Refusal::for_lease(self.explain(entry)))
    }

    pub(super) fn bars_write(&self, key: &[u8]) -> bool {
        self.ledger.leases.bars_write(key)
    }

    fn explain(&self, obstacle: &Entry) -> String {
        let LeaseStatus { transaction, ticket, key, mode, left_ms, .. } =
            self.lease_status(obstacle);
        let left = format_duration(Duration::from_millis(left_ms.unwrap_or_default()));
        format!(
            "{LEASED}: the ticket {ticket} holds a {mode} lease on {key} for up to {left} more; \
             try again later, or end it with `bdisk offline revoke {transaction}`"
        )
    }

    /// What must be stored with the next batch.
    pub(super) fn take_records(&mut self) -> Vec<Record> {
        // The commits of this batch may have ended leases.
        self.end_waits();
        self.ledger.take_records()
    }

    /// All that [`take_records`](Self::take_records) has returned is durable.
    pub(super) fn stored(&mut self) {
        self.replies.extend(self.held.drain(..));
    }

    /// Nothing more can be stored, nor said of what was being stored. Agents ask the next server.
    pub(super) fn fail(&mut self, cause: &str) {
        let asked = self.inbox.drain(..).filter_map(|event| match event {
            Event::Request(responder, ..) => Some(responder),
            Event::JobResult(_) | Event::TicketRevoked(_) => None,
        });
        let held = self.held.drain(..).map(|(responder, _)| responder);
        let responders = asked.chain(held).chain(self.work.drain(..).map(|work| work.responder));
        self.replies
            .extend(responders.map(|responder| (responder, Reply::Uncertain(cause.into()))));
        self.failure = Some(cause.into());
    }

    pub(super) fn poll_reply(&mut self) -> Option<(T, Reply)> {
        self.replies.pop_front()
    }

    fn lease_status(&self, Entry { holder, lease, until, .. }: &Entry) -> LeaseStatus {
        LeaseStatus {
            transaction: hex::encode(holder.0),
            ticket: self.ledger.lease_tickets[holder].clone(),
            key: escape(lease.span.bytes()).into(),
            is_prefix: matches!(lease.span, Span::Prefix(_)),
            mode: lease.mode.to_string(),
            left_ms: until.map(|until| until.since(self.now()).as_millis() as u64),
        }
    }

    pub(super) fn describe(&self, status: &mut Status) {
        status.waiting_commits += self.blocked().count() as u64;
        status.offline_committed = self.committed;
        status.offline_refused = self.refused;
        status.offline_open = self.ledger.all_open().len() as u64;
        status.steps_rerun = self.steps_rerun;
        status.leases = self.ledger.leases.entries().iter().map(|e| self.lease_status(e)).collect();
    }
}
