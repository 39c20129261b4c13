//! A submission on its way from validation to its answer.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_steps::{READ_ROWS, Rows};
use bdisk_text::escape;
use bdisk_txn::lease::Entry;
use bdisk_wire::offline::{Answer, Cause, Claim, Failure, Intent, Ran, Submission};
use bdisk_wire::uplink::{Commit, Point, Read, Refusal, RefusalKind, Reply, Write};
use bdisk_wire::{CommitId, Span, Time, limits};

use super::job::Verdict;
use super::{JOBS, Job, JobResult, OfflineCoordinator};
use crate::TicketInfo;

/// So that one ticket's scripts leave room for those of others.
const JOBS_PER_TICKET: usize = JOBS / 2;
/// How often a submission is validated before its agent is told to come again.
const ATTEMPTS: u32 = 32;
/// How many of a ticket's commits wait here for leases; further ones wait at their agents. Each holds a part of the
/// ticket's share of the uplink, and the holder of the lease may need the rest.
const BLOCKED_PER_TICKET: usize = 16;

pub(super) enum Phase {
    Waiting,
    /// With the leases that it had when the state was read.
    Running(Vec<Entry>),
    /// At final validation, with the keys of the commit that a lease is in the way of. It is validated anew
    /// afterwards.
    Blocked(Commit),
    /// With the answer that its commit earns.
    Committing(Answer),
}

pub(super) struct Work<T> {
    pub(super) responder: T,
    ticket: TicketInfo,
    pub(super) submission: Submission,
    /// When it stops waiting for the leases of others.
    pub(super) timeout: Time,
    pub(super) phase: Phase,
    attempts: u32,
    /// Its ticket was revoked while a job or the committer had it.
    is_revoked: bool,
    /// What earlier attempts read beyond the submission's own reads.
    also_read: BTreeSet<Span>,
}

impl<T> Work<T> {
    pub(super) fn new(
        responder: T,
        ticket: TicketInfo,
        submission: Submission,
        timeout: Time,
    ) -> Self {
        let (phase, also_read) = (Phase::Waiting, BTreeSet::new());
        Self {
            responder,
            ticket,
            submission,
            timeout,
            phase,
            attempts: 0,
            is_revoked: false,
            also_read,
        }
    }
}

fn spans(steps: &[Ran]) -> impl Iterator<Item = &Span> {
    steps.iter().flat_map(|ran| &ran.reads).map(|seen| &seen.span)
}

impl<T> OfflineCoordinator<T> {
    /// Makes jobs for the submissions whose turn it is. `read` gives the state at `at`.
    pub(in crate::core) fn start_jobs(&mut self, at: Point, read: impl Fn(&Span) -> Rows) {
        while let Some(index) = self.next_to_run() {
            let leases = self.leases_of(self.work[index].submission.id);
            let work = &mut self.work[index];
            work.phase = Phase::Running(leases);
            work.attempts += 1;
            self.jobs_made += 1;
            self.served.insert(work.ticket.name.clone(), self.jobs_made);
            let Submission { id, steps, .. } = &work.submission;
            let (mut state, mut rows) = (BTreeMap::new(), 0);
            for span in spans(steps).chain(&work.also_read) {
                if rows <= READ_ROWS && !state.contains_key(span) {
                    rows += state.entry(span.clone()).or_insert(read(span)).len();
                }
            }
            self.jobs.push_back(Job { id: *id, steps: steps.clone(), at, state });
        }
    }

    /// Commits under leases go first, since others wait for them. Then the ticket that was served least recently.
    fn next_to_run(&self) -> Option<usize> {
        let running = self.work.iter().filter(|work| matches!(work.phase, Phase::Running(_)));
        let running: Vec<_> = running.map(|work| &work.ticket.name).collect();
        let has_room =
            |name: &str| running.iter().filter(|own| **own == name).count() < JOBS_PER_TICKET;
        let is_ready = |w: &Work<T>| matches!(w.phase, Phase::Waiting) && has_room(&w.ticket.name);
        let rank = |Work { submission, ticket, .. }: &Work<T>| {
            let is_urgent = submission.intent == Intent::Commit
                && self.ledger.leases.is_held_over(submission.id);
            (!is_urgent, self.served.get(&ticket.name))
        };
        let ready = (0..self.work.len()).filter(|&index| is_ready(&self.work[index]));
        (running.len() < JOBS).then(|| ready.min_by_key(|&index| rank(&self.work[index])))?
    }

    fn leases_of(&self, id: CommitId) -> Vec<Entry> {
        self.ledger.leases.of(id).cloned().collect()
    }

    fn find(&self, id: CommitId) -> usize {
        let index = self.work.iter().position(|work| work.submission.id == id);
        index.expect("work stays until its job or commit is over")
    }

    /// Takes the result of a job, and returns the commit that it calls for.
    pub(super) fn finish_job(
        &mut self,
        JobResult { id, at, verdict }: JobResult,
    ) -> Option<Commit> {
        let index = self.find(id);
        self.unpin(id);
        match verdict {
            _ if self.work[index].is_revoked => self.refuse(index, revoked()),
            Verdict::Torn(spans) => self.try_again(index, spans),
            Verdict::Invalid(failure) => self.end(index, Answer::Refused(failure)),
            Verdict::Valid(steps, rerun) => match forbidden(&self.work[index].ticket, &steps) {
                Some(failure) => self.end(index, Answer::Refused(failure)),
                None if self.work[index].submission.intent == Intent::Commit => {
                    return self.commit(index, at, steps, rerun);
                }
                None => self.keep(index, steps, rerun),
            },
        }
        None
    }

    /// The leases of a commit have waited for its first validation. Now they last for one more wait.
    fn unpin(&mut self, id: CommitId) {
        self.ledger.leases.unpin(id, self.now() + self.rules.wait);
    }

    fn keep(&mut self, index: usize, steps: Vec<Ran>, rerun: Vec<bool>) {
        let work = &self.work[index];
        let leases = self.leases_of(work.submission.id);
        // A lease that was granted meanwhile vouches for a later state than the one that was validated.
        if !matches!(&work.phase, Phase::Running(before) if *before == leases) {
            return self.try_again(index, spans(&steps).cloned());
        }
        let Work { responder, ticket, submission, .. } = self.work.remove(index);
        self.steps_rerun += rerun.iter().filter(|&&rerun| rerun).count() as u64;
        self.ledger.keep(&ticket, Submission { steps: steps.clone(), ..submission });
        let left_us = |until: Time| until.since(self.now()).as_micros() as u64;
        let claim = |Entry { lease, until, .. }| Claim { lease, left_us: until.map(left_us) };
        let claims = leases.into_iter().map(claim).collect();
        self.held.push((responder, Reply::Offline(Answer::Validated { steps, rerun, claims })));
    }

    fn commit(
        &mut self,
        index: usize,
        at: Point,
        steps: Vec<Ran>,
        rerun: Vec<bool>,
    ) -> Option<Commit> {
        let work = &mut self.work[index];
        // Ids are aired, so each attempt has one of its own that nobody can guess.
        self.commits_made += 1;
        let id = CommitId::derive(&self.secret, self.commits_made);

        work.also_read = spans(&steps).cloned().collect();
        let reads =
            work.also_read.iter().map(|span| Read { span: span.clone(), as_of: at.position });
        let reads = reads.collect();
        let writes = bdisk_steps::changes(&steps).into_iter();
        let writes = writes.map(|(key, value)| Write { key, value }).collect();
        let results = steps.into_iter().map(|ran| ran.result).collect();
        let fingerprint = work.submission.fingerprint();
        // The floor dates it after the agent's earlier transactions, which are all durable by now.
        let (epoch, sent_after, floor) = (self.epoch, at.position, at.timestamp);
        let commit = Commit { id, epoch, sent_after, floor, reads, writes, ..Commit::default() };
        if self.ledger.leases.obstacle(Some(work.submission.id), &commit).is_some() {
            self.block(index, commit);
            return None;
        }
        self.committing.insert(id, work.submission.id);
        work.phase = Phase::Committing(Answer::Committed { fingerprint, results, rerun });
        Some(commit)
    }

    pub(super) fn blocked(&self) -> impl Iterator<Item = &Work<T>> {
        self.work.iter().filter(|work| matches!(work.phase, Phase::Blocked(_)))
    }

    fn block(&mut self, index: usize, mut commit: Commit) {
        // No budget covers what the scripts wrote here.
        commit.writes.iter_mut().for_each(|write| write.value = None);
        let Work { ticket, submission, .. } = &self.work[index];
        let others = self.blocked().filter(|work| work.ticket.name == ticket.name).count();
        match self.ledger.leases.obstacle(Some(submission.id), &commit) {
            Some(obstacle) if others >= BLOCKED_PER_TICKET => {
                self.refuse(index, Refusal::for_lease(self.explain(obstacle)));
            }
            _ => self.work[index].phase = Phase::Blocked(commit),
        }
    }

    /// Lets go on what no lease is in the way of any more, and ends the waits that have timed out.
    pub(super) fn end_waits(&mut self) {
        let is_late = |work: &Work<T>| work.timeout <= self.now();
        if !self.ledger.leases.has_changed() && !self.blocked().any(is_late) {
            return;
        }
        let mut index = 0;
        while let Some(Work { phase, submission, timeout, .. }) = self.work.get(index) {
            let Phase::Blocked(commit) = phase else {
                index += 1;
                continue;
            };
            match self.ledger.leases.obstacle(Some(submission.id), commit) {
                None => self.work[index].phase = Phase::Waiting,
                Some(_) if self.now() < *timeout => index += 1,
                Some(obstacle) => {
                    let mut cause = self.explain(obstacle);
                    if !submission.leases.is_empty() {
                        cause += ". It has given up its own leases, in case of a deadlock";
                    }
                    self.ledger.release(submission.id);
                    self.refuse(index, Refusal::for_lease(cause));
                    // Those before it may have waited for it.
                    index = 0;
                }
            }
        }
    }

    /// Ends the leases of a revoked ticket, and its work: at once, or when a job or the committer gives it back.
    pub(super) fn end_work_of(&mut self, ticket: &str) {
        self.served.remove(ticket);
        let lease_tickets = self.ledger.lease_tickets.iter().filter(|(_, own)| *own == ticket);
        for id in lease_tickets.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.ledger.release(id);
        }
        self.work.iter_mut().for_each(|work| work.is_revoked |= work.ticket.name == ticket);
        let is_idle = |work: &Work<T>| {
            work.is_revoked && matches!(work.phase, Phase::Waiting | Phase::Blocked(_))
        };
        while let Some(index) = self.work.iter().position(is_idle) {
            self.refuse(index, revoked());
        }
    }

    /// Answers that this sending was not applied. The transaction has not ended.
    fn refuse(&mut self, index: usize, refusal: Refusal) {
        let Work { responder, submission, .. } = self.work.remove(index);
        self.unpin(submission.id);
        self.replies.push_back((responder, refusal.into()));
    }

    /// A commit has entered the batch that is being formed. If it is the offline coordinator's, its answer joins it there.
    pub(in crate::core) fn accepted(&mut self, commit: CommitId) {
        let Some(id) = self.committing.remove(&commit) else { return };
        let index = self.find(id);
        match std::mem::replace(&mut self.work[index].phase, Phase::Waiting) {
            Phase::Committing(answer) => self.end(index, answer),
            _ => unreachable!("it was committing"),
        }
    }

    /// Takes what the committer answers to a commit of the offline coordinator's.
    pub(in crate::core) fn answered(&mut self, commit: CommitId, reply: Reply) {
        let id = self.committing.remove(&commit).filter(|_| self.failure.is_none());
        let Some(index) = id.map(|id| self.find(id)) else { return };
        match reply {
            // Busy is for a lease that was granted after the last log read.
            Reply::Refused(refusal) if refusal.kind != RefusalKind::Busy => {
                self.refuse(index, refusal)
            }
            _ => self.try_again(index, []),
        }
    }

    fn try_again(&mut self, index: usize, also_read: impl IntoIterator<Item = Span>) {
        let work = &mut self.work[index];
        work.phase = Phase::Waiting;
        work.also_read.extend(also_read);
        if work.is_revoked {
            self.refuse(index, revoked());
        } else if work.attempts >= ATTEMPTS || work.also_read.len() > 2 * limits::TRANSACTION_KEYS {
            let cause = "what it reads changes faster than it can be validated; a lease would help";
            self.refuse(index, RefusalKind::Busy.because(cause));
        }
    }

    fn end(&mut self, index: usize, answer: Answer) {
        let Work { responder, ticket, submission, .. } = self.work.remove(index);
        let answer = self.settle(submission.id, &ticket, answer);
        self.held.push((responder, Reply::Offline(answer)));
    }

    /// Makes an answer final.
    pub(super) fn settle(&mut self, id: CommitId, ticket: &TicketInfo, answer: Answer) -> Answer {
        if let Answer::Committed { rerun, .. } = &answer {
            self.committed += 1;
            self.steps_rerun += rerun.iter().filter(|&&rerun| rerun).count() as u64;
        } else {
            self.refused += 1;
        }
        self.ledger.settle(id, ticket, answer.clone());
        answer
    }
}

fn revoked() -> Refusal {
    RefusalKind::Denied.because("the ticket was revoked")
}

/// The failure of the first step that writes what the ticket may not.
fn forbidden(ticket: &TicketInfo, steps: &[Ran]) -> Option<Failure> {
    steps.iter().find_map(|Ran { step, writes, .. }| {
        let key = escape(&writes.iter().find(|write| !ticket.may_write(&write.key))?.key);
        let message = format!(
            "step \"{}\": the ticket {} may not write {key}; it may write the prefixes {:?}",
            step.name, ticket.name, ticket.write
        );
        Some(Failure { cause: Cause::Invalid, step: Some(step.name.clone()), message })
    })
}
