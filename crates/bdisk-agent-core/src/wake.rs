//! Whom to wake after a call to the core.
//!
//! An operation that is `Pending` leaves a note of how the core stood. After an input from the network, each note is
//! compared with the present, and only a difference that matters to its operation wakes it. Time alone is no input:
//! a waiter also sleeps no longer than its [`deadline`](Core::deadline).

use std::collections::{BTreeMap, VecDeque};
use std::task::Poll;

use bdisk_wire::Time;
use bdisk_wire::air::Stamp;

use crate::context::Context;
use crate::{Core, Waiter};

/// Someone who has work to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// This operation should be polled again.
    Waiter(Waiter),
    /// The uplink driver should connect, send or hang up.
    Uplink,
    /// The uplink driver should drop all that it does, since the agent has moved to another cell.
    Moved,
    /// The receiver should join the page group.
    Receiver,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Freshness {
    Unknown,
    Fresh,
    Stale,
}

/// All that a read or a local commit can be waiting for, apart from its own requests.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ReplicaState {
    freshness: Freshness,
    stamp: Option<Stamp>,
    /// Grows with every change to the data.
    changes: u64,
}

impl ReplicaState {
    fn of(now: Time, context: &Context) -> Self {
        let freshness = match context.fresh_stamp(now) {
            Poll::Pending => Freshness::Unknown,
            Poll::Ready(Ok(_)) => Freshness::Fresh,
            Poll::Ready(Err(_)) => Freshness::Stale,
        };
        Self { freshness, stamp: context.feed.stamp().copied(), changes: context.replica.changes() }
    }
}

/// How the core stood when an operation was last `Pending`.
struct Note {
    replica: ReplicaState,
    deadline: Option<Time>,
}

#[derive(Default)]
pub(crate) struct Wakes {
    waiting: BTreeMap<Waiter, Note>,
    woken: VecDeque<Wake>,
    /// The time of the last input, until the notes have been compared with what it changed.
    input_at: Option<Time>,
    /// An operation has begun to wait, and may need pages for that.
    has_new_waiter: bool,
    /// What the drivers know, from earlier wakes or from their own calls.
    cell: usize,
    is_connected: bool,
    uplink_deadline: Option<Time>,
    wants_pages: bool,
}

impl Wakes {
    pub(crate) fn new(cell: usize) -> Self {
        Self { cell, ..Self::default() }
    }

    pub(crate) fn note_input(&mut self, now: Time) {
        self.input_at = Some(now);
    }

    /// For a change of run, cell or history, which concerns everyone.
    pub(crate) fn wake_all(&mut self) {
        self.woken.extend(std::mem::take(&mut self.waiting).into_keys().map(Wake::Waiter));
    }

    pub(crate) fn forget(&mut self, waiter: Waiter) {
        if !self.waiting.is_empty() {
            self.waiting.remove(&waiter);
        }
    }
}

impl Core {
    /// The next one to wake. Drain it after every call that takes the core mutably.
    pub fn poll_wake(&mut self) -> Option<Wake> {
        if let Some(now) = self.wakes.input_at.take() {
            self.wake_after_input(now);
        }
        if std::mem::take(&mut self.wakes.has_new_waiter) && self.context.replica.wants_pages() {
            return Some(Wake::Receiver);
        }
        let (is_connected, deadline) = (self.is_connected(), self.uplink_deadline());
        let was_connected = std::mem::replace(&mut self.wakes.is_connected, is_connected);
        let before = std::mem::replace(&mut self.wakes.uplink_deadline, deadline);
        if was_connected != is_connected || is_earlier(deadline, before) {
            return Some(Wake::Uplink);
        }
        self.wakes.woken.pop_front()
    }

    /// When a `Pending` operation must be polled again even if nothing wakes it.
    pub fn deadline(&self, now: Time, waiter: Waiter) -> Option<Time> {
        let own = match waiter {
            Waiter::Txn(id) if self.txns[&id].is_submitted() => return None,
            Waiter::Watch(id) => self.watchers[&id].stale_at(now, &self.context),
            _ => None,
        };
        [own, self.context.stale_at(now), self.context.clock.awaits_round_trip_until(now)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Passes on the result of a poll, and remembers the waiter if that is `Pending`.
    pub(crate) fn wait_if_pending<T>(
        &mut self,
        now: Time,
        waiter: Waiter,
        poll: Poll<T>,
    ) -> Poll<T> {
        if poll.is_pending() {
            let replica = ReplicaState::of(now, &self.context);
            let note = Note { replica, deadline: self.deadline(now, waiter) };
            self.wakes.waiting.insert(waiter, note);
            self.wakes.has_new_waiter = true;
        }
        poll
    }

    fn wake_after_input(&mut self, now: Time) {
        let mut waiting = std::mem::take(&mut self.wakes.waiting);
        if !waiting.is_empty() {
            let replica = ReplicaState::of(now, &self.context);
            waiting.retain(|&waiter, note| {
                let is_concerned = self.is_concerned(now, waiter, &note.replica, &replica)
                    || is_earlier(self.deadline(now, waiter), note.deadline);
                self.wakes.woken.extend(is_concerned.then_some(Wake::Waiter(waiter)));
                !is_concerned
            });
        }
        self.wakes.waiting = waiting;

        let (cell, wants_pages) = (self.cell(), self.context.replica.wants_pages());
        if std::mem::replace(&mut self.wakes.cell, cell) != cell {
            self.wakes.woken.push_back(Wake::Moved);
        }
        if !std::mem::replace(&mut self.wakes.wants_pages, wants_pages) && wants_pages {
            self.wakes.woken.push_back(Wake::Receiver);
        }
        if !self.is_connected() && self.wants_uplink(now) {
            self.wakes.woken.push_back(Wake::Uplink);
        }
    }

    fn is_concerned(
        &mut self,
        now: Time,
        waiter: Waiter,
        before: &ReplicaState,
        present: &ReplicaState,
    ) -> bool {
        let context = &self.context;
        match waiter {
            Waiter::Txn(id) => {
                let txn = &self.txns[&id];
                txn.has_answer(&context.uplink) || !txn.is_submitted() && before != present
            }
            Waiter::Sync(call) => {
                context.uplink.has_outcome(call) || present.freshness == Freshness::Stale
            }
            Waiter::Watch(id) => !self
                .watchers
                .get_mut(&id)
                .expect("an ended watch is forgotten")
                .stay_idle(now, context),
            Waiter::Mark => present.freshness != Freshness::Unknown,
            Waiter::Ready => match present.freshness {
                Freshness::Unknown => false,
                Freshness::Fresh => context.replica.is_loaded(),
                Freshness::Stale => true,
            },
        }
    }
}

/// `None` is never.
fn is_earlier(time: Option<Time>, than: Option<Time>) -> bool {
    time.is_some_and(|time| than.is_none_or(|than| time < than))
}
