//! A whole copy of one prefix.

use bdisk_wire::air::{Page, Value, Written};
use bdisk_wire::{Blob, Edge, KeyRange, Position, Span, Timestamp};
use rangemap::RangeSet;

use super::versions::Versions;
use super::{HISTORY_BYTES, Need, View};

/// A mirror that pages have not covered yet.
///
/// It applies every report after `since`, covered or not. So any page as of `since` or later can be merged: a key
/// that is here already is at least as new, and one that is not has not changed since the page.
struct Loading {
    since: Position,
    covered: RangeSet<Edge>,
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
        key.starts_with(&self.prefix)
    }

    pub(super) fn restart(&mut self, since: Position) {
        *self = Self::new(self.prefix.clone(), since);
    }

    pub(super) fn write(&mut self, write: &Written, timestamp: Timestamp) {
        if self.holds(&write.key) {
            if self.loading.is_some() {
                self.horizon = self.horizon.max(timestamp);
            }
            self.versions.write(
                &write.key,
                timestamp,
                write.content.clone(),
                self.loading.is_none(),
            );
        }
    }

    pub(super) fn page(&mut self, page: &Page) {
        let rows = page.rows.iter().filter(|row| row.key.starts_with(&self.prefix));
        let Some(loading) = self.loading.as_mut().filter(|l| l.since <= page.stamp.position) else {
            if self.versions.lacks_values() {
                rows.for_each(|row| self.versions.fill_from(row));
            }
            return;
        };
        for row in rows {
            self.horizon = self.horizon.max(row.version);
            self.versions.load(row);
        }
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
            super::prune(&mut self.versions, floors);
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

    pub(super) fn to_page(&self) -> Page {
        let (rows, deleted) = self.versions.to_rows();
        Page { range: Some(self.range.clone()), deleted, rows, ..Page::default() }
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.loading.is_none()
    }

    pub(super) fn versions(&self) -> &Versions {
        &self.versions
    }
}
