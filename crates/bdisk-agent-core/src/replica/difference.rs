//! What has changed since an old copy, put together from the catch-up windows and the reports that follow them.

use std::collections::BTreeMap;

use bdisk_wire::air::{Content, Value, Window, Written};
use bdisk_wire::{Blob, Edge, Position, Timestamp};
use rangemap::RangeSet;

use super::versions::{BOOKKEEPING_BYTES, HISTORY_BYTES};

/// It takes every report after `since`. So any window as of `since` or later can be merged: a key that is here already
/// is at least as new, and one that is not has not changed since the window.
pub(super) struct Difference {
    /// The old copy's. It has every write that is dated up to this.
    seal: Timestamp,
    since: Position,
    covered: RangeSet<Edge>,
    writes: BTreeMap<Blob, (Timestamp, Content)>,
    /// Of all that it has taken, whether replaced since or not.
    bytes: usize,
}

impl Difference {
    pub(super) fn new(seal: Timestamp, since: Position) -> Self {
        Self { seal, since, covered: RangeSet::new(), writes: BTreeMap::new(), bytes: 0 }
    }

    pub(super) fn restart(&mut self, since: Position) {
        *self = Self::new(self.seal, since);
    }

    pub(super) fn write(&mut self, write: &Written, timestamp: Timestamp) {
        self.insert(&write.key, timestamp, write.content.clone());
    }

    fn insert(&mut self, key: &Blob, timestamp: Timestamp, content: Content) {
        self.bytes += key.len() + content.value().map_or(0, |v| v.len()) + BOOKKEEPING_BYTES;
        self.writes.insert(key.clone(), (timestamp, content));
    }

    /// Returns whether the window reaches back to the old copy, and is new enough to be merged.
    pub(super) fn window(&mut self, window: &Window) -> bool {
        if window.since > self.seal || window.position < self.since || window.range.is_empty() {
            return false;
        }
        for row in &window.rows {
            if row.version > self.seal && !self.writes.contains_key(&row.key) {
                let content = row.value.clone().map_or(Content::Absent, Content::Value);
                self.insert(&row.key, row.version, content);
            }
        }
        self.covered.insert(window.range.clone());
        true
    }

    pub(super) fn value(&mut self, value: &Value) {
        if let Some((version, content @ Content::Elsewhere)) = self.writes.get_mut(&value.key)
            && *version == value.version
        {
            *content = Content::Value(value.value.clone());
            self.bytes += value.value.len();
        }
    }

    /// Starts again at `position` if it has grown past its bound.
    pub(super) fn prune(&mut self, position: Position) {
        if self.bytes > HISTORY_BYTES {
            self.restart(position);
        }
    }

    pub(super) fn is_whole(&self) -> bool {
        self.covered.first() == Some(&(Edge::start()..Edge::End))
    }

    /// The latest write of every key that the old copy may have otherwise.
    pub(super) fn writes(&self) -> impl Iterator<Item = (&Blob, Timestamp, &Content)> {
        self.writes.iter().map(|(key, (timestamp, content))| (key, *timestamp, content))
    }
}
