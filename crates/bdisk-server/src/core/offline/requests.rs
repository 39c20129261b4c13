//! What a ticket may ask of the offline coordinator, and what is answered without running a step.

use std::time::Duration;

use bdisk_text::escape;
use bdisk_txn::lease;
use bdisk_wire::CommitId;
use bdisk_wire::offline::{
    Answer, Cause, Failure, Intent, Lease, Mark, OfflineRequest, Submission,
};
use bdisk_wire::uplink::{Refusal, RefusalKind, Reply};

use super::OfflineCoordinator;
use super::work::Work;
use crate::TicketInfo;

/// The most open transactions that one answer names.
const LISTED: usize = 100;
/// The most leases that the transactions of one ticket hold or wait for, so that it cannot fill the table.
const LEASES_PER_TICKET: usize = lease::CAPACITY / 4;

impl<T> OfflineCoordinator<T> {
    pub(super) fn take(&mut self, responder: T, ticket: TicketInfo, request: OfflineRequest) {
        let answer = match request {
            OfflineRequest::Mark => Ok(Answer::Mark(self.mark(&ticket.name))),
            OfflineRequest::List => Ok(self.list(&ticket)),
            OfflineRequest::Fetch(id) => self.fetch(&ticket, id),
            OfflineRequest::Revoke(id) => {
                let reply = self.revoke(&ticket, id).map_or_else(Reply::from, |()| Reply::Done);
                return self.held.push((responder, reply));
            }
            OfflineRequest::Submit { submission, patience_us } => match self
                .answer_at_once(&ticket, &submission)
                .transpose()
            {
                Some(answer) => answer,
                None => {
                    let timeout =
                        self.now() + self.rules.wait.min(Duration::from_micros(patience_us));
                    if submission.intent == Intent::Commit {
                        self.ledger.leases.hold_over(submission.id, self.now() + self.rules.wait);
                    }
                    return self.work.push(Work::new(responder, ticket, submission, timeout));
                }
            },
        };
        self.held.push((responder, answer.map_or_else(Reply::from, Reply::Offline)));
    }

    fn mark(&self, ticket: &str) -> Mark {
        Mark { epoch: self.epoch, answers: self.ledger.answers(), ticket: Some(ticket.into()) }
    }

    fn check_owner(&self, ticket: &TicketInfo, id: CommitId) -> Result<(), Refusal> {
        match self.ledger.owner(id) {
            Some(owner) if *owner != ticket.name && !ticket.admin => Err(RefusalKind::Denied
                .because(format!("the transaction belongs to the ticket {owner}; use that one"))),
            _ => Ok(()),
        }
    }

    fn list(&self, ticket: &TicketInfo) -> Answer {
        let open = self.ledger.all_open().filter(|open| ticket.admin || open.ticket == ticket.name);
        let rows = open.take(LISTED).map(|open| {
            let last = open.submission.steps.last().map(|ran| ran.step.name.clone());
            (open.submission.id, last.unwrap_or_default())
        });
        Answer::List(rows.collect())
    }

    fn fetch(&self, ticket: &TicketInfo, id: CommitId) -> Result<Answer, Refusal> {
        self.check_owner(ticket, id)?;
        let unknown = || RefusalKind::Invalid.because("the server has no such open transaction");
        let open = self.ledger.open(id).ok_or_else(unknown)?;
        // It is open now, so no answer before now can be its own.
        Ok(Answer::Fetched(Submission { mark: self.mark(&open.ticket), ..open.submission.clone() }))
    }

    fn revoke(&mut self, ticket: &TicketInfo, id: CommitId) -> Result<(), Refusal> {
        self.check_owner(ticket, id)?;
        if self.ledger.leases.of(id).next().is_none() {
            let cause = "that transaction has no leases; `bdisk status` lists those that do";
            return Err(RefusalKind::Invalid.because(cause));
        }
        self.ledger.release(id);
        Ok(())
    }

    /// The answer to a submission, unless its steps have to be validated. Then it has joined the queue for its
    /// leases.
    fn answer_at_once(
        &mut self,
        ticket: &TicketInfo,
        new: &Submission,
    ) -> Result<Option<Answer>, Refusal> {
        self.check_owner(ticket, new.id)?;
        if let Some(settled) = self.ledger.settled(new.id) {
            return Ok(Some(settled.answer.clone()));
        }
        if self.work.iter().any(|work| work.submission.id == new.id) {
            return Err(RefusalKind::Busy.because("the server is still at work on it"));
        }
        let kept = self.ledger.open(new.id).map(|open| open.submission.stage);
        let sole_sender = new.mark.ticket.as_deref().filter(|&name| name == ticket.name);
        let is_remembered = new.mark.epoch == self.epoch
            && (kept.is_some() || self.ledger.reaches_back_to(new.mark.answers, sole_sender));
        if !is_remembered {
            return Ok(Some(Answer::Forgotten));
        }
        if kept.is_some_and(|stage| stage > new.stage) {
            let cause = "another device has carried the transaction on; abort it here";
            return Err(RefusalKind::Invalid.because(cause));
        }
        if new.intent == Intent::Abort {
            let failure = Failure::new(Cause::Aborted, "it was aborted on another device");
            return Ok(Some(self.settle(new.id, ticket, Answer::Refused(failure))));
        }
        if new.intent == Intent::Validate && !new.leases.is_empty() {
            self.request_leases(ticket, new)?;
        }
        Ok(None)
    }

    fn request_leases(&mut self, ticket: &TicketInfo, new: &Submission) -> Result<(), Refusal> {
        let TicketInfo { name, .. } = ticket;
        let denied = |cause| Err(RefusalKind::Denied.because(cause));
        if !ticket.admin && !ticket.lease {
            return denied(format!(
                "the ticket {name} may not take leases; issue one with --lease"
            ));
        }
        for Lease { span, mode, .. } in &new.leases {
            if lease::writes(*mode) && !ticket.may_write(span.bytes()) {
                let key = escape(span.bytes());
                return denied(format!("the ticket {name} may not write {key}, nor lease it so"));
            }
        }
        let longest_us = self.rules.longest.as_micros() as u64;
        let cap =
            |lease: &Lease| Lease { length_us: lease.length_us.min(longest_us), ..lease.clone() };
        let leases: Vec<_> = new.leases.iter().map(cap).collect();
        let owner = self.ledger.owner_or(new.id, ticket);
        let entries = self.ledger.leases.entries().iter();
        let used =
            entries.filter(|entry| self.ledger.lease_tickets[&entry.holder] == owner).count();
        let (now, allowance) = (self.now(), LEASES_PER_TICKET.saturating_sub(used));
        self.ledger.leases.request(now, new.id, &leases, allowance).map_err(|lease::Full| {
            RefusalKind::Busy.because(format!(
                "there is no capacity for its leases: a ticket may hold or wait for 256, and all for 1,024; \
                 {owner} has {used}, which `bdisk status` lists"
            ))
        })?;
        self.ledger.lease_tickets.insert(new.id, owner);
        Ok(())
    }
}
