//! Requests that wait: for the certifier, earliest deadline first, or for another transaction's locks.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bdisk_txn::Wait;
use bdisk_wire::uplink::{Commit, Lock};
use bdisk_wire::{Time, Timestamp};

/// How many commits with a deadline may go in a row before one without has its turn.
const URGENT_IN_A_ROW: u32 = 7;
/// Looking for expired commits takes a pass over the queue. Each is also checked when its turn comes.
const LEAST_EXPIRY_INTERVAL: Duration = Duration::from_millis(10);

pub(super) enum Blocked {
    Commit(Commit),
    Lock(Lock),
}

/// The driver bounds it, by the requests that it leaves unanswered.
pub(super) struct Queue<T> {
    /// Commits that have had their turn and were blocked.
    resumed: VecDeque<(T, Commit)>,
    /// Large commits that have had their turn, and wait for the air to carry the values of earlier ones.
    parked: VecDeque<(T, Commit)>,
    /// By deadline and arrival. A deadline is never before the arrival, so each becomes the earliest in time.
    urgent: BTreeMap<(Time, u64), (T, Commit)>,
    patient: VecDeque<(T, Commit)>,
    urgent_in_a_row: u32,
    blocked: BTreeMap<(Wait, u64), (T, Blocked)>,
    arrivals: u64,
    /// No commit in the queue expires before this.
    next_expiry: Option<Time>,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self {
            resumed: VecDeque::new(),
            parked: VecDeque::new(),
            urgent: BTreeMap::new(),
            patient: VecDeque::new(),
            urgent_in_a_row: 0,
            blocked: BTreeMap::new(),
            arrivals: 0,
            next_expiry: None,
        }
    }
}

impl<T> Queue<T> {
    pub(super) fn push(&mut self, now: Time, responder: T, commit: Commit) {
        self.arrivals += 1;
        self.next_expiry = self.next_expiry.into_iter().chain(commit.expires_at).min();
        match commit.due_in_us.map(Duration::from_micros) {
            Some(left) => _ = self.urgent.insert((now + left, self.arrivals), (responder, commit)),
            None => self.patient.push_back((responder, commit)),
        }
    }

    /// The next commit to validate, of those that `fit`. The others keep their turn.
    pub(super) fn pop(&mut self, fit: impl Fn(&Commit) -> bool) -> Option<(T, Commit)> {
        if let Some(index) = self.parked.iter().position(|(_, commit)| fit(commit)) {
            return self.parked.remove(index);
        }
        loop {
            let (responder, commit) = self.pop_in_order()?;
            if fit(&commit) {
                return Some((responder, commit));
            }
            self.parked.push_back((responder, commit));
        }
    }

    fn pop_in_order(&mut self) -> Option<(T, Commit)> {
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

    pub(super) fn block(&mut self, wait: Wait, responder: T, request: Blocked) {
        self.arrivals += 1;
        self.blocked.insert((wait, self.arrivals), (responder, request));
    }

    /// Puts the commits that waited for `blocker` first in line, and returns the requests for locks, oldest first.
    pub(super) fn unblock(&mut self, blocker: Timestamp) -> Vec<(T, Lock)> {
        let first = (Wait { blocker, turn: Timestamp::ZERO }, 0);
        let mut locks = Vec::new();
        while let Some((&place, _)) = self.blocked.range(first..).next()
            && place.0.blocker == blocker
            && let Some((responder, request)) = self.blocked.remove(&place)
        {
            match request {
                Blocked::Commit(commit) => self.resumed.push_back((responder, commit)),
                Blocked::Lock(lock) => locks.push((responder, lock)),
            }
        }
        locks
    }

    /// Whether a commit in the queue may have expired.
    pub(super) fn is_expiry_due(&self, now: Time) -> bool {
        self.next_expiry.is_some_and(|expiry| expiry <= now)
    }

    /// Takes out the commits that `is_dropped` picks.
    pub(super) fn remove(
        &mut self,
        now: Time,
        is_dropped: impl Fn(&T, &Commit) -> bool,
    ) -> Vec<(T, Commit)> {
        let mut next_expiry = None;
        let mut pick = |responder: &T, commit: &Commit| {
            let expiry = commit.expires_at.filter(|&expiry| expiry > now);
            next_expiry = next_expiry.into_iter().chain(expiry).min();
            is_dropped(responder, commit)
        };
        let mut removed = Vec::new();
        for line in [&mut self.resumed, &mut self.parked, &mut self.patient] {
            let (gone, kept): (VecDeque<_>, _) = line.drain(..).partition(|(a, c)| pick(a, c));
            removed.extend(gone);
            *line = kept;
        }
        for (place, (responder, commit)) in std::mem::take(&mut self.urgent) {
            match pick(&responder, &commit) {
                true => removed.push((responder, commit)),
                false => _ = self.urgent.insert(place, (responder, commit)),
            }
        }
        for (place, (responder, request)) in std::mem::take(&mut self.blocked) {
            match request {
                Blocked::Commit(commit) if pick(&responder, &commit) => {
                    removed.push((responder, commit))
                }
                request => _ = self.blocked.insert(place, (responder, request)),
            }
        }
        self.next_expiry = next_expiry.map(|expiry: Time| expiry.max(now + LEAST_EXPIRY_INTERVAL));
        removed
    }

    pub(super) fn len(&self) -> usize {
        self.resumed.len()
            + self.parked.len()
            + self.urgent.len()
            + self.patient.len()
            + self.blocked.len()
    }

    pub(super) fn into_requests(self) -> impl Iterator<Item = (T, Blocked)> {
        let commits = self
            .resumed
            .into_iter()
            .chain(self.parked)
            .chain(self.urgent.into_values())
            .chain(self.patient);
        commits
            .map(|(responder, commit)| (responder, Blocked::Commit(commit)))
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
        let order: Vec<_> =
            std::iter::from_fn(|| queue.pop(|_| true)).map(|(responder, _)| responder).collect();
        assert_eq!(order, ["at 60", "at 80", "at 90", "never", "none"]);
    }

    #[test]
    fn a_stream_of_deadlines_leaves_every_eighth_turn_to_the_others() {
        let mut queue = Queue::default();
        (0..3).for_each(|_| queue.push(Time(0), "patient", due_in(None)));
        let turns = (1..=24).filter(|&turn| {
            queue.push(Time(turn), "urgent", due_in(Some(0)));
            queue.pop(|_| true).unwrap().0 == "patient"
        });
        assert_eq!(turns.collect::<Vec<_>>(), [8, 16, 24]);
    }
}
