//! Requests that wait: for the certifier, earliest deadline first, or for another transaction's locks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bdisk_txn::Wait;
use bdisk_wire::uplink::{Commit, Lock};
use bdisk_wire::{Time, Timestamp};

/// How many commits with a deadline may go in a row before one without has its turn.
const URGENT_IN_A_ROW: u32 = 7;

pub(super) enum Ask {
    Commit(Commit),
    Lock(Lock),
}

/// The driver bounds it, by the requests that it leaves unanswered.
pub(super) struct Queue<T> {
    /// Commits that have had their turn and were blocked.
    resumed: VecDeque<(T, Commit)>,
    /// By deadline and arrival. A deadline is never before the arrival, so each becomes the earliest in time.
    urgent: BTreeMap<(Time, u64), (T, Commit)>,
    patient: VecDeque<(T, Commit)>,
    urgent_in_a_row: u32,
    blocked: BTreeMap<(Wait, u64), (T, Ask)>,
    arrivals: u64,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self {
            resumed: VecDeque::new(),
            urgent: BTreeMap::new(),
            patient: VecDeque::new(),
            urgent_in_a_row: 0,
            blocked: BTreeMap::new(),
            arrivals: 0,
        }
    }
}

impl<T> Queue<T> {
    pub(super) fn push(&mut self, now: Time, asker: T, commit: Commit) {
        self.arrivals += 1;
        match commit.due_in_us.map(Duration::from_micros) {
            Some(left) => _ = self.urgent.insert((now + left, self.arrivals), (asker, commit)),
            None => self.patient.push_back((asker, commit)),
        }
    }

    /// The next commit to validate.
    pub(super) fn pop(&mut self) -> Option<(T, Commit)> {
        if let Some(resumed) = self.resumed.pop_front() {
            return Some(resumed);
        }
        if self.urgent.is_empty() || self.urgent_in_a_row == URGENT_IN_A_ROW {
            self.urgent_in_a_row = 0;
            if let Some(patient) = self.patient.pop_front() {
                return Some(patient);
            }
        }
        let (_, urgent) = self.urgent.pop_first()?;
        self.urgent_in_a_row += u32::from(!self.patient.is_empty());
        Some(urgent)
    }

    pub(super) fn block(&mut self, wait: Wait, asker: T, ask: Ask) {
        self.arrivals += 1;
        self.blocked.insert((wait, self.arrivals), (asker, ask));
    }

    /// Puts the commits that waited for `blocker` first in line, and returns the requests for locks, oldest first.
    pub(super) fn unblock(&mut self, blocker: Timestamp) -> Vec<(T, Lock)> {
        let first = (Wait { blocker, turn: Timestamp::ZERO }, 0);
        let mut locks = Vec::new();
        while let Some((&place, _)) = self.blocked.range(first..).next()
            && place.0.blocker == blocker
            && let Some((asker, ask)) = self.blocked.remove(&place)
        {
            match ask {
                Ask::Commit(commit) => self.resumed.push_back((asker, commit)),
                Ask::Lock(lock) => locks.push((asker, lock)),
            }
        }
        locks
    }

    pub(super) fn len(&self) -> usize {
        self.resumed.len() + self.urgent.len() + self.patient.len() + self.blocked.len()
    }

    pub(super) fn into_asks(self) -> impl Iterator<Item = (T, Ask)> {
        let commits = self.resumed.into_iter().chain(self.urgent.into_values()).chain(self.patient);
        commits
            .map(|(asker, commit)| (asker, Ask::Commit(commit)))
            .chain(self.blocked.into_values())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn due_in(due_in_us: Option<u64>) -> Commit {
        Commit { due_in_us, ..Commit::default() }
    }

    #[test]
    fn the_earliest_deadline_goes_first() {
        let mut queue = Queue::default();
        queue.push(Time(0), "none", due_in(None));
        queue.push(Time(0), "at 90", due_in(Some(90)));
        queue.push(Time(10), "at 60", due_in(Some(50)));
        queue.push(Time(70), "at 80", due_in(Some(10)));
        queue.push(Time(70), "never", due_in(Some(u64::MAX)));
        let order: Vec<_> = std::iter::from_fn(|| queue.pop()).map(|(asker, _)| asker).collect();
        assert_eq!(order, ["at 60", "at 80", "at 90", "never", "none"]);
    }

    #[test]
    fn a_stream_of_deadlines_leaves_every_eighth_turn_to_the_others() {
        let mut queue = Queue::default();
        (0..3).for_each(|_| queue.push(Time(0), "patient", due_in(None)));
        let turns = (1..=24).filter(|&turn| {
            queue.push(Time(turn), "urgent", due_in(Some(0)));
            queue.pop().unwrap().0 == "patient"
        });
        assert_eq!(turns.collect::<Vec<_>>(), [8, 16, 24]);
    }
}
