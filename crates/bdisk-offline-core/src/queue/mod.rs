//! The transactions of a workspace, as a state machine with no I/O, clock or randomness.

mod entry;
mod sync;

use std::collections::VecDeque;
use std::rc::Rc;

use bdisk_agent_core::Result;
use bdisk_steps::{Changes, Execution, Source, changes, reads_any};
use bdisk_wire::limits::{self, LEASES};
use bdisk_wire::offline::{Cause, Failure, Intent, Submission};
use bdisk_wire::{CommitId, Time};
use serde::{Deserialize, Serialize};

use self::entry::{Ended, Pending};
use crate::error::failed;
use crate::hoard::Hoard;
use crate::{Outcome, State, Status, Step, Transaction, invalid};

/// The queue is written whole at every change.
const PENDING: usize = 1000;
/// How many transactions are remembered after a sync has told of their end.
const HISTORY: usize = 20;

/// Tentative commits in order, perhaps an open transaction behind them, and the ends of earlier ones.
///
/// Store it after every call that changes it, and before anything that it returned is sent.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Queue {
    numbered: u64,
    pending: VecDeque<Pending>,
    ended: VecDeque<Ended>,
    /// Open transactions that ended here, and whose steps and leases the server may still have.
    abandoned: Vec<Submission>,
    /// What has been committed since the hoard was taken.
    committed: Changes,
}

impl Queue {
    /// What the hoard lacks: all that was committed since, and the first `count` of the queue.
    fn changes_before(&self, count: usize) -> Changes {
        let mut all = self.committed.clone();
        all.extend(changes(self.pending.iter().take(count).flat_map(|p| &p.submission.steps)));
        all
    }

    /// What the queued transactions have written.
    pub fn changes(&self) -> Changes {
        self.changes_before(self.pending.len())
    }

    fn has_open(&self) -> bool {
        self.pending.back().is_some_and(Pending::is_open)
    }

    /// Adds `stage` to the open transaction, or else to a new one named `id`. After an error nothing has changed.
    pub fn run(
        &mut self,
        hoard: &Hoard,
        id: CommitId,
        stage: Transaction,
        commit: bool,
    ) -> Result<()> {
        let place = self.pending.len() - usize::from(self.has_open());
        let mut pending = match self.pending.get(place) {
            Some(open) => open.clone(),
            None if place + self.untold() + self.abandoned.len() >= PENDING => {
                return Err(invalid("the queue is at its limit of 1,000 transactions; sync first"));
            }
            None => Pending::new(self.numbered + 1, id),
        };
        if commit && !stage.leases.is_empty() {
            return Err(invalid(
                "leases are granted at a sync, so the transaction must stay open for one; use --open",
            ));
        }
        add_leases(&mut pending.submission, &stage)?;
        extend(&mut pending, hoard.under(self.changes_before(place)), stage)?;
        let submission = &mut pending.submission;
        if submission.steps.is_empty() && (commit || submission.leases.is_empty()) {
            return Err(invalid(match pending.dropped.is_empty() {
                true => "the transaction has no steps; add a [[step]]",
                false => {
                    "every step would be dropped; make the irrelevant reads in a step of their own"
                }
            }));
        }
        submission.stage += 1;
        submission.intent = if commit { Intent::Commit } else { Intent::Validate };
        pending.rerun.clear();

        self.numbered = self.numbered.max(pending.number);
        self.pending.truncate(place);
        self.pending.push_back(pending);
        Ok(())
    }

    /// Gives up the last transaction of the queue.
    pub fn abort(&mut self) -> Result<()> {
        let last = self.pending.back().ok_or_else(|| invalid("the queue is empty"))?;
        if last.is_in_doubt {
            return Err(invalid("it was sent, and may have been committed; sync to find out"));
        }
        let failure = Failure::new(Cause::Aborted, "it was given up");
        self.end_here(self.pending.len() - 1, State::Aborted, failure);
        self.ended.back_mut().expect("it has just ended").is_told = true;
        self.trim();
        Ok(())
    }

    /// Ends a transaction that the server has not ended.
    fn end_here(&mut self, place: usize, state: State, failure: Failure) {
        self.abandoned.extend(self.pending[place].abandonment());
        self.fail(place, state, failure);
    }

    /// Ends a transaction that has not committed, and with it all that read its writes, or theirs.
    fn fail(&mut self, mut place: usize, state: State, failure: Failure) {
        let first = self.pending.remove(place).expect("it is in the queue");
        let cause = format!("it depends on transaction {}, which ended as {state}", first.number);
        let mut tainted = changes(&first.submission.steps);
        self.ended.push_back(first.end(state, Some(failure)));
        while let Some(later) = self.pending.get(place) {
            let steps = &later.submission.steps;
            if steps.iter().any(|ran| reads_any(ran, &tainted)) {
                tainted.extend(changes(steps));
                self.abandoned.extend(later.abandonment());
                let later = self.pending.remove(place).expect("it was just read");
                let failure = Failure::new(Cause::Aborted, &cause);
                self.ended.push_back(later.end(State::Aborted, Some(failure)));
            } else {
                changes(steps).keys().for_each(|key| _ = tainted.remove(key));
                place += 1;
            }
        }
    }

    /// The hoard has been taken anew, and has all that was committed before.
    pub fn refreshed(&mut self) {
        self.committed.clear();
    }

    fn untold(&self) -> usize {
        self.ended.iter().filter(|ended| !ended.is_told).count()
    }

    fn trim(&mut self) {
        while self.ended.len() > HISTORY && self.ended[0].is_told {
            self.ended.pop_front();
        }
    }

    /// The transactions that have ended since this was last called, and those in the queue, by number.
    pub fn take_outcomes(&mut self, now: Time) -> Vec<Outcome> {
        let outcomes = self.outcomes_of(now, |ended| !ended.is_told);
        self.ended.iter_mut().for_each(|ended| ended.is_told = true);
        self.trim();
        outcomes
    }

    /// What a workspace with this queue and `hoard` holds.
    pub fn status(&self, hoard: &Hoard, now: Time) -> Status {
        Status {
            prefixes: hoard.prefixes.iter().map(|prefix| prefix.to_vec()).collect(),
            keys: hoard.rows.len(),
            age: hoard.server.map(|_| now.since(hoard.taken_at)),
            transactions: self.outcomes(now),
        }
    }

    /// Every transaction that is remembered, by number.
    pub fn outcomes(&self, now: Time) -> Vec<Outcome> {
        self.outcomes_of(now, |_| true)
    }

    fn outcomes_of(&self, now: Time, is_wanted: impl Fn(&Ended) -> bool) -> Vec<Outcome> {
        let ended = self.ended.iter().filter(|ended| is_wanted(ended)).map(Ended::outcome);
        let mut all: Vec<_> = ended.chain(self.pending.iter().map(|p| p.outcome(now))).collect();
        all.sort_by_key(|outcome| outcome.number);
        all
    }

    /// The last transaction of the queue.
    pub fn last(&self, now: Time) -> Option<Outcome> {
        self.pending.back().map(|pending| pending.outcome(now))
    }

    /// The transaction that ended last.
    pub fn last_ended(&self) -> Option<Outcome> {
        self.ended.back().map(Ended::outcome)
    }
}

fn add_leases(submission: &mut Submission, stage: &Transaction) -> Result<()> {
    for crate::Lease(lease) in &stage.leases {
        limits::check_key(lease.span.bytes()).map_err(invalid)?;
        if lease.length_us == 0 {
            return Err(invalid("a lease must be for longer than zero"));
        }
        submission.leases.retain(|old| (&old.span, old.mode) != (&lease.span, lease.mode));
        submission.leases.push(lease.clone());
        if submission.leases.len() > LEASES {
            return Err(invalid("a transaction has up to 64 leases; lease a prefix"));
        }
    }
    Ok(())
}

/// Runs the steps of a stage behind those that the transaction has.
fn extend(pending: &mut Pending, source: Rc<dyn Source>, stage: Transaction) -> Result<()> {
    let has = |name: &&String| pending.submission.steps.iter().any(|ran| ran.step.name == **name);
    if let Some(name) = stage.dropped.iter().find(|name| !has(name)) {
        return Err(invalid(format!("no earlier stage has a step {name:?} to drop")));
    }
    pending.dropped.clear();
    pending.drop_steps(&stage.dropped);

    let new = stage.steps.iter().map(Step::build).collect::<Result<_, _>>();
    let new = bdisk_steps::sort(new.map_err(invalid)?).map_err(failed)?;
    let mut execution = Execution::new(source);
    execution.assume(std::mem::take(&mut pending.submission.steps));
    new.into_iter().try_for_each(|step| execution.run(step)).map_err(failed)?;
    (pending.submission.steps, _) = execution.finish().map_err(failed)?;

    // Nothing can tell which reads of a script its result and writes derive from, so the whole step goes.
    let steps = pending.submission.steps.iter();
    let idle = steps.filter(|ran| stage.steps.iter().any(|step| step.made_irrelevant_read(ran)));
    pending.drop_steps(&idle.map(|ran| ran.step.name.clone()).collect::<Vec<_>>());
    Ok(())
}
