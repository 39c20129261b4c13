//! The queue's side of a sync: with the server, or against a newer hoard alone.

use std::time::Duration;

use bdisk_agent_core::Result;
use bdisk_steps::{Execution, changes};
use bdisk_wire::Time;
use bdisk_wire::offline::{Answer, Cause, Claim, Failure, Mark, Submission};

use super::Queue;
use super::entry::Pending;
use crate::hoard::Hoard;
use crate::unexpected_answer;
use crate::{State, invalid};

impl Queue {
    /// Whether what is sent next takes its mark. Give it a new one: under a mark from the start of a long sync, the
    /// server could have dropped later answers already, and would not know that this is no duplicate.
    pub fn wants_mark(&self) -> bool {
        self.abandoned.is_empty() && self.pending.front().is_some_and(|next| !next.is_sent)
    }

    /// What to send next, given where the server's record of answers is. An open transaction comes last, and
    /// stays the next one.
    pub fn send(&mut self, mark: &Mark) -> Option<Submission> {
        if let Some(abandoned) = self.abandoned.first() {
            return Some(abandoned.clone());
        }
        let next = self.pending.front_mut()?;
        // The first mark stays. Even what is open here may have been committed by another device, and a later mark
        // would hide that the server has lost that answer.
        if !next.is_sent {
            next.submission.mark = mark.clone();
        } else if next.submission.mark.ticket != mark.ticket {
            next.submission.mark.ticket = None;
        }
        next.is_sent = true;
        next.is_in_doubt = !next.is_open();
        Some(next.submission.clone())
    }

    /// Takes the answer to what [`send`](Self::send) returned, and says whether to send on. Leases count from
    /// `sent_at`, so that none seems to last longer than it does.
    pub fn answered(&mut self, answer: Answer, sent_at: Time) -> Result<bool> {
        if !self.abandoned.is_empty() {
            self.abandoned.remove(0);
            return Ok(true);
        }
        let first = self.pending.front_mut().ok_or_else(unexpected_answer)?;
        match answer {
            Answer::Validated { steps, rerun, claims } if first.is_open() => {
                let held = |Claim { lease, left_us }| {
                    Some((lease, sent_at + Duration::from_micros(left_us?)))
                };
                first.held = claims.into_iter().filter_map(held).collect();
                (first.submission.steps, first.rerun) = (steps, rerun);
                return Ok(false);
            }
            Answer::Committed { fingerprint, .. }
                if fingerprint != first.submission.fingerprint() =>
            {
                let cause = "another device carried it on, and committed other steps than these";
                self.fail(0, State::Unknown, Failure::new(Cause::Aborted, cause));
            }
            Answer::Committed { results, rerun, .. } => {
                let mut first = self.pending.pop_front().expect("it was just read");
                // Until the hoard is fresh, the tentative writes stand in for those that were committed.
                self.committed.extend(changes(&first.submission.steps));
                let steps = first.submission.steps.iter_mut();
                steps.zip(results).for_each(|(ran, result)| ran.result = result);
                self.ended.push_back(Pending { rerun, ..first }.end(State::Committed, None));
            }
            Answer::Refused(failure) => self.fail(0, State::Refused, failure),
            Answer::Forgotten => {
                let cause = "the server was restored, or has had too many syncs since this was sent; \
                             read its keys to see whether it committed";
                self.fail(0, State::Unknown, Failure::new(Cause::Aborted, cause));
            }
            _ => return Err(unexpected_answer()),
        }
        Ok(true)
    }

    /// Whether the server may have committed the first transaction.
    pub fn is_in_doubt(&self) -> bool {
        self.pending.front().is_some_and(|first| first.is_in_doubt)
    }

    /// The server has turned down every sending of what [`send`](Self::send) returned, without ending it. Says
    /// whether to send on.
    ///
    /// The mark stays even so. Should a copy of the sending be applied late, a newer mark could have it applied twice.
    pub fn turned_down(&mut self, was_in_doubt: bool) -> bool {
        if !self.abandoned.is_empty() {
            // Its leases expire by themselves, and it must not hold up the queue.
            self.abandoned.remove(0);
            return true;
        }
        if let Some(first) = self.pending.front_mut() {
            first.is_in_doubt = was_in_doubt;
            // A commit that has waited in vain has lost its leases.
            if !first.is_open() {
                first.held.clear();
            }
        }
        false
    }

    /// Validates the queue against the hoard, as the server would against the database.
    pub fn revalidate(&mut self, hoard: &Hoard) -> Result<()> {
        if self.is_in_doubt() {
            return Err(invalid(
                "a sync was cut off, and only the server knows how it ended; sync with an uplink",
            ));
        }
        let mut place = 0;
        while let Some(pending) = self.pending.get(place) {
            let mut execution = Execution::new(hoard.under(self.changes_before(place)));
            let steps = pending.submission.steps.clone();
            match execution.validate(steps).and_then(|()| execution.finish()) {
                Ok((steps, rerun)) => {
                    let pending = &mut self.pending[place];
                    (pending.submission.steps, pending.rerun) = (steps, rerun);
                    place += 1;
                }
                // It may only want a key that is not in the hoard, so the server decides.
                Err(Failure { cause: Cause::Invalid, .. }) => break,
                Err(failure) => self.end_here(place, State::Refused, failure),
            }
        }
        Ok(())
    }

    /// Takes over an open transaction that the server has kept.
    pub fn adopt(&mut self, submission: Submission) -> Result<()> {
        if !self.pending.is_empty() {
            return Err(invalid("the workspace has transactions of its own; use an empty one"));
        }
        self.numbered += 1;
        let new = Pending::new(self.numbered, submission.id);
        self.pending.push_back(Pending { submission, is_sent: true, ..new });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use bdisk_wire::CommitId;

    use super::*;
    use crate::{Step, Transaction};

    #[test]
    fn each_transaction_wants_a_mark_of_its_own_and_keeps_it() {
        let mut queue = Queue::default();
        for number in 0..2 {
            let stage = Transaction::new().step(Step::new("s", "1"));
            queue.run(&Hoard::default(), CommitId([number; 12]), stage, true).unwrap();
        }
        let mark = |answers| Mark { answers, ..Mark::default() };
        for first in [10, 20] {
            assert!(queue.wants_mark());
            assert_eq!(queue.send(&mark(first)).unwrap().mark, mark(first));
            assert!(!queue.turned_down(false) && !queue.wants_mark());
            assert_eq!(queue.send(&mark(first + 1)).unwrap().mark, mark(first));
            queue.answered(Answer::Refused(Failure::new(Cause::Aborted, "")), Time(0)).unwrap();
        }
        assert!(!queue.wants_mark());
    }
}
