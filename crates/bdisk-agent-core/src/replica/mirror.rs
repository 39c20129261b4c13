//! A whole copy of one prefix.

use bdisk_wire::air::{Content, Page, Value, Written};
use bdisk_wire::{Blob, Edge, KeyRange, Position, Span, Timestamp};
use rangemap::RangeSet;

use super::difference::Difference;
use super::versions::{HISTORY_BYTES, Versions};
use super::view::{Need, View};

/// A mirror that pages have not covered yet.
///
/// A mirror applies every report after `since`, covered or not. So any page as of `since` or later can be merged: a key
/// that is here already is at least as new, and one that is not has not changed since the page.
struct Loading {
    since: Position,
    covered: RangeSet<Edge>,
}

impl Loading {
    /// An agent that lost some pages hears many of the rest again before those come round.
    fn can_use(&self, page: &Page) -> bool {
        let is_covered = |range: &KeyRange| {
            self.covered.get(&range.start).is_some_and(|covered| range.end <= covered.end)
        };
        self.since <= page.stamp.position && !page.range.as_ref().is_some_and(is_covered)
    }
}

pub(super) struct Mirror {
    prefix: Blob,
    range: KeyRange,
    versions: Versions,
    loading: Option<Loading>,
    /// The newest write that was learnt without what it replaced. No earlier snapshot can be read.
    horizon: Timestamp,
}

impl Mirror {
    pub(super) fn new(prefix: Blob, since: Position) -> Self {
        Self {
            range: Span::Prefix(prefix.clone()).range(),
            prefix,
            versions: Versions::default(),
            loading: Some(Loading { since, covered: RangeSet::new() }),
            horizon: Timestamp::ZERO,
        }
    }

    pub(super) fn holds(&self, key: &[u8]) -> bool {
        self.prefix.is_empty() || key.starts_with(&self.prefix)
    }

    pub(super) fn restart(&mut self, since: Position) {
        *self = self.emptied(since);
    }

    /// A mirror of the same prefix that has nothing yet.
    pub(super) fn emptied(&self, since: Position) -> Self {
        Self::new(self.prefix.clone(), since)
    }

    /// Goes on from `position`, to which `difference` leads.
    pub(super) fn catch_up(&mut self, difference: &Difference, position: Position) {
        if !self.is_loaded() {
            return self.restart(position);
        }
        for (key, timestamp, content) in difference.writes() {
            if self.holds(key) {
                self.horizon = self.horizon.max(timestamp);
                self.versions.catch_up(key, timestamp, content);
            }
        }
    }

    /// No snapshot before `oldest_snapshot` is in use, or will be.
    pub(super) fn write(
        &mut self,
        write: &Written,
        timestamp: Timestamp,
        oldest_snapshot: Timestamp,
    ) {
        if self.holds(&write.key) {
            let keep_older = self.loading.is_none() && timestamp > oldest_snapshot;
            if !keep_older {
                self.horizon = self.horizon.max(timestamp);
            }
            self.versions.write(&write.key, timestamp, write.content.clone(), keep_older);
        }
    }

    pub(super) fn page(&mut self, page: &Page) {
        let rows = &page.rows[page.rows.partition_point(|row| row.key < self.prefix)..];
        let rows = &rows[..rows.partition_point(|row| self.holds(&row.key))];
        let Some(loading) = self.loading.as_mut().filter(|loading| loading.can_use(page)) else {
            if self.versions.lacks_values() {
                rows.iter().for_each(|row| self.versions.fill_from(row));
            }
            return;
        };
        self.horizon = rows.iter().map(|row| row.version).fold(self.horizon, Timestamp::max);
        self.versions.load(rows);
        let Some(range) = &page.range else { return };
        let overlap = (&range.start).max(&self.range.start).clone()
            ..(&range.end).min(&self.range.end).clone();
        if overlap.is_empty() {
            return;
        }
        self.horizon = self.horizon.max(page.deleted);
        self.versions.load_absence(page.deleted);
        loading.covered.insert(overlap);
        if loading.covered.first() == Some(&self.range) {
            self.loading = None;
        }
    }

    pub(super) fn value(&mut self, value: &Value) {
        self.versions.fill(&value.key, value.version, &value.value);
    }

    /// While loading, deletions must be kept, or an older page would bring their keys back.
    pub(super) fn prune(&mut self, position: Position, floors: [Timestamp; 2]) {
        if self.loading.is_none() {
            super::versions::prune(&mut self.versions, floors);
        } else if self.versions.history_bytes() > HISTORY_BYTES {
            self.restart(position);
        }
    }

    pub(super) fn view(&self, span: &Span, at: Timestamp) -> Result<View, Need> {
        match self.loading.as_ref().and_then(|loading| loading.covered.gaps(&self.range).next()) {
            Some(uncovered) => Err(Need::Data(uncovered)),
            None => self.versions.view(span, at, self.horizon),
        }
    }

    pub(super) fn missing_range(&self) -> Option<KeyRange> {
        match &self.loading {
            Some(loading) => loading.covered.gaps(&self.range).next(),
            None => {
                Some(Edge::Before(self.versions.missing().next()?.clone())..self.range.end.clone())
            }
        }
    }

    /// Whether it is loaded, and has every key's version at `at`.
    pub(super) fn has_snapshot(&self, at: Timestamp) -> bool {
        self.is_loaded() && self.horizon <= at && self.versions.keeps(at)
    }

    /// The snapshot at `at`, and the keys that have later versions.
    pub(super) fn to_page(&self, at: Timestamp) -> (Page, Vec<Blob>) {
        let (rows, deleted, later) = self.versions.to_rows(at);
        (Page { range: Some(self.range.clone()), deleted, rows, ..Page::default() }, later)
    }

    /// Takes the values that it lacks from `old`, where that has the same version. Returns the versions still lacking.
    pub(super) fn fill_from(&mut self, old: &Self) -> Vec<(Blob, Timestamp)> {
        let missing = self
            .versions
            .missing()
            .map(|key| (key.clone(), self.versions.at(key, Timestamp::MAX).0));
        let mut missing: Vec<_> = missing.collect();
        missing.retain(|(key, version)| match old.versions.at(key, *version) {
            (same, Content::Value(value)) if same == *version => {
                self.versions.fill(key, same, &value);
                false
            }
            _ => true,
        });
        missing
    }

    pub(super) fn unchanged(&self, key: &[u8], at: Timestamp) -> Option<(Timestamp, &Blob)> {
        (self.is_loaded() && self.horizon <= at).then(|| self.versions.unchanged(key, at))?
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.loading.is_none()
    }

    pub(super) fn versions(&self) -> &Versions {
        &self.versions
    }
}
