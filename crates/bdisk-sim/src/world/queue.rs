//! Virtual time.

use std::collections::BTreeMap;

use bdisk_wire::Time;

/// What will happen, by time and then in the order in which it was planned.
pub(crate) struct Queue<T> {
    now: Time,
    items: BTreeMap<(Time, u64), T>,
    planned: u64,
}

impl<T> Queue<T> {
    pub(crate) fn new(now: Time) -> Self {
        Self { now, items: BTreeMap::new(), planned: 0 }
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    pub(crate) fn push(&mut self, at: Time, item: T) {
        self.planned += 1;
        self.items.insert((at.max(self.now), self.planned), item);
    }

    /// Moves the clock to the next item, or to `until` if that comes first.
    pub(crate) fn pop(&mut self, until: Time) -> Option<T> {
        let Some(next) = self.items.first_entry().filter(|next| next.key().0 <= until) else {
            self.now = self.now.max(until);
            return None;
        };
        self.now = next.key().0;
        Some(next.remove())
    }
}
