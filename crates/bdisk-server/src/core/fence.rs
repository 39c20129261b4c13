//! The fence: what a server may say when others share its store.
//!
//! Such a server cannot know that it still leads, nor that it has every commit. It knows only what held when it last went to
//! the store. So each answer waits for a store request that began after it was decided, and the air claims to be current
//! as of the last store request, and no later. No clock is compared with another.

use std::time::Duration;

use bdisk_wire::uplink::{Point, Reply};
use bdisk_wire::{Position, Time, Timestamp};

use super::replies::Replies;

/// How often an idle server goes to the store. Ages include up to this much.
const INTERVAL: Duration = Duration::from_millis(100);
/// How often a follower goes there at most for news, so that a busy leader does not set every cell's pace.
const LEAST_INTERVAL: Duration = Duration::from_millis(2);

pub(super) struct Fence<T> {
    waiting: Replies<T>,
    /// What the store request that is under way will confirm.
    in_flight: Option<Replies<T>>,
    /// When the last store request began.
    began: Time,
    /// The store is known to have more.
    log_has_advanced: bool,
    /// How far the store was at a certain time, until this server has come as far.
    target: Option<(Time, Position)>,
    /// The highest seal that the store has had.
    pub(super) seal: Timestamp,
    /// How many commits the store was ahead at the last store request.
    pub(super) behind: u64,
}

impl<T> Fence<T> {
    pub(super) fn new(now: Time, seal: Timestamp) -> Self {
        let (waiting, in_flight, target) = (Replies::new(), None, None);
        Self { waiting, in_flight, began: now, log_has_advanced: true, target, seal, behind: 0 }
    }

    /// The replies that wait for the next store request.
    pub(super) fn waiting(&mut self) -> &mut Replies<T> {
        &mut self.waiting
    }

    /// Answers a sync with the point at which the next store request finds the store.
    pub(super) fn sync(&mut self, responder: T) {
        self.waiting.push_back((responder, Reply::Synced(Point::default())));
    }

    pub(super) fn handle_log_advanced(&mut self) {
        self.log_has_advanced = true;
    }

    pub(super) fn is_due(&self, now: Time, wants_log: bool) -> bool {
        self.deadline(wants_log).is_some_and(|deadline| now >= deadline)
    }

    /// When the next store request is due, unless one is under way.
    pub(super) fn deadline(&self, wants_log: bool) -> Option<Time> {
        let pause = match self.waiting.is_empty() {
            false => Duration::ZERO,
            true if self.log_has_advanced && wants_log => LEAST_INTERVAL,
            true => INTERVAL,
        };
        self.in_flight.is_none().then(|| self.began + pause)
    }

    pub(super) fn begin(&mut self, now: Time) {
        (self.began, self.log_has_advanced) = (now, false);
        self.in_flight = Some(std::mem::take(&mut self.waiting));
    }

    pub(super) fn began(&self) -> Time {
        self.began
    }

    /// The store request found the store at `last`, with this seal. Returns the answers that may leave.
    pub(super) fn confirm(
        &mut self,
        last: Point,
        seal: Timestamp,
    ) -> impl Iterator<Item = (T, Reply)> + use<T> {
        self.seal = self.seal.max(seal);
        let answers = self
            .in_flight
            .take()
            .expect("the driver reports only store requests that it was given");
        answers.into_iter().map(move |(responder, reply)| match reply {
            Reply::Synced(_) => (responder, Reply::Synced(last)),
            reply => (responder, reply),
        })
    }

    /// A follower has come to `own` where the store is at `last`. Returns the time as of which it is now current,
    /// if that has moved. Under load it may never draw level, so it counts reaching where the store once was.
    pub(super) fn follow(&mut self, own: Position, last: Position) -> Option<Time> {
        self.behind = last.0.saturating_sub(own.0);
        if self.behind == 0 {
            self.target = None;
            return Some(self.began);
        }
        self.log_has_advanced = true;
        let reached = self.target.take_if(|(_, target)| *target <= own);
        self.target.get_or_insert((self.began, last));
        reached.map(|(time, _)| time)
    }
}
