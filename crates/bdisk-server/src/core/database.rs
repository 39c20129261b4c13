//! The database in memory, which reports, pages, pulls and offline steps all read.

use bdisk_steps::{Changes, Rows, SCAN_ROWS, overlay};
use bdisk_wire::uplink::Point;
use bdisk_wire::{Blob, Span, Time, Timestamp};

use super::changes::ChangeLog;
use super::table::Table;
use crate::store::{Accepted, Deletions, Stored};

/// Every durable commit: the rows as of the last report, and the commits that have none yet.
///
/// The two are kept apart because a page must not be newer than the reports that have been made.
pub(super) struct Database {
    rows: Table,
    /// No key of `rows` was deleted later than this.
    deleted: Timestamp,
    /// The latest writes to `rows`.
    changes: ChangeLog,
    unreported: Vec<Accepted>,
    durable: Point,
}

impl Database {
    pub(super) fn new(rows: Vec<(Blob, Stored)>, durable: Point) -> Self {
        Self {
            rows: Table::new(rows),
            deleted: durable.timestamp,
            changes: ChangeLog::new(durable.timestamp),
            unreported: Vec::new(),
            durable,
        }
    }

    /// Finds out what was written shortly before the start.
    pub(super) fn recover_changes(&mut self, now: Time, deletions: &Deletions) {
        self.changes = ChangeLog::recover(now, &self.rows, deletions);
    }

    pub(super) fn changes(&self) -> &ChangeLog {
        &self.changes
    }

    pub(super) fn expire_changes(&mut self, now: Time) {
        self.changes.expire(now);
    }

    /// The last position and the newest timestamp.
    pub(super) fn durable(&self) -> Point {
        self.durable
    }

    /// Adds commits that have become durable.
    pub(super) fn append(&mut self, commits: Vec<Accepted>) {
        for Accepted { receipt, .. } in &commits {
            assert_eq!(
                receipt.point.position,
                self.durable.position.next(),
                "positions have no gaps"
            );
            self.durable.raise(receipt.point);
        }
        self.unreported.extend(commits);
    }

    pub(super) fn unreported(&self) -> &[Accepted] {
        &self.unreported
    }

    /// Hands the unreported commits to the reporter, which must [`write`](Self::write) each of them.
    pub(super) fn take_unreported(&mut self) -> Vec<Accepted> {
        std::mem::take(&mut self.unreported)
    }

    /// Applies a write that is being reported, and returns the write timestamp that it replaces.
    pub(super) fn write(
        &mut self,
        now: Time,
        key: &Blob,
        version: Timestamp,
        value: Option<&Blob>,
    ) -> Timestamp {
        if value.is_none() {
            self.deleted = self.deleted.max(version);
        }
        self.changes.push(now, key, version, value.map_or(0, |value| value.len()));
        let row = value.map(|value| Stored { version, value: value.clone() });
        self.rows.set(key, row).map_or(Timestamp::ZERO, |old| old.version)
    }

    /// The rows as of the last report.
    pub(super) fn rows(&self) -> &Table {
        &self.rows
    }

    /// The write timestamp of every key that is not among those rows.
    pub(super) fn deleted(&self) -> Timestamp {
        self.deleted
    }

    /// What a span holds after every durable commit, reported or not. It stops short past [`SCAN_ROWS`].
    pub(super) fn read(&self, span: &Span) -> Rows {
        let mut changes = Changes::new();
        for Accepted { writes, .. } in &self.unreported {
            let first = writes.partition_point(|write| write.key < *span.bytes());
            let writes = writes[first..].iter().take_while(|write| span.contains(&write.key));
            changes.extend(writes.map(|write| (write.key.clone(), write.value.clone())));
        }
        let rows = self.rows.range(&span.range()).take(SCAN_ROWS + 1 + changes.len());
        overlay(rows.map(|(key, row)| (key.clone(), row.value.clone())).collect(), &changes, span)
    }
}
