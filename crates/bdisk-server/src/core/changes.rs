//! Which keys were written lately, deleted ones included. The catch-up windows are cut from this.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet, VecDeque};
use std::time::Duration;

use bdisk_wire::{Blob, Time, Timestamp};

use super::table::Table;
use crate::store::Deletions;

/// The log keeps this much of keys and values, counting each key once. It is the largest window.
pub(super) const LOG_BYTES: usize = 2 << 20;
/// About what a change takes on the air beside its key and value.
const CHANGE_OVERHEAD_BYTES: usize = 12;
const KEPT_FOR: Duration = Duration::from_secs(6 * 60 * 60);
/// The store does not say when a key was written, so what is found there at the start is kept for less.
const RECOVERED_KEPT_FOR: Duration = Duration::from_secs(15 * 60);
const RECOVERED_CHANGES: usize = 1 << 15;
/// A shorter log is not worth searching for keys that it has twice.
const MIN_COMPACTED_LEN: usize = 1024;

/// One write.
#[derive(Clone)]
pub(super) struct Change {
    pub(super) key: Blob,
    pub(super) version: Timestamp,
    /// What it takes on the air.
    pub(super) bytes: usize,
    /// No earlier write that still holds is dated after this. It may be above `version`, since commits can be dated back.
    pub(super) newest_before: Timestamp,
    expires_at: Time,
}

/// From any change on, the log has the latest write of every key, if that is dated after the change's `newest_before`.
pub(super) struct ChangeLog {
    /// In commit order.
    changes: VecDeque<Change>,
    newest: Timestamp,
    bytes: usize,
    compacted_len: usize,
}

impl ChangeLog {
    /// A log that knows nothing of the writes up to `newest`.
    pub(super) fn new(newest: Timestamp) -> Self {
        Self { changes: VecDeque::new(), newest, bytes: 0, compacted_len: 0 }
    }

    /// The last writes before the start, as the versions of the rows and the store's deletions tell them.
    pub(super) fn recover(now: Time, rows: &Table, deletions: &Deletions) -> Self {
        let puts = rows.iter().map(|(key, row)| (row.version, key, row.value.len()));
        let deletes = deletions.keys.iter().map(|(key, version)| (*version, key, 0));
        let (mut latest, mut since) = (BinaryHeap::new(), deletions.since);
        for write in puts.chain(deletes) {
            if write.0 > since {
                latest.push(Reverse(write));
            }
            if latest.len() > RECOVERED_CHANGES
                && let Some(Reverse((dropped, ..))) = latest.pop()
            {
                since = dropped;
            }
        }
        let mut log = Self::new(since);
        while let Some(Reverse((version, key, value_bytes))) = latest.pop() {
            log.add(now + RECOVERED_KEPT_FOR, key, version, value_bytes);
        }
        log
    }

    /// Adds a write. A deletion has no bytes of value.
    pub(super) fn push(&mut self, now: Time, key: &Blob, version: Timestamp, value_bytes: usize) {
        self.add(now + KEPT_FOR, key, version, value_bytes);
    }

    fn add(&mut self, expires_at: Time, key: &Blob, version: Timestamp, value_bytes: usize) {
        let (bytes, newest_before) = (key.len() + value_bytes + CHANGE_OVERHEAD_BYTES, self.newest);
        self.changes.push_back(Change {
            key: key.clone(),
            version,
            bytes,
            newest_before,
            expires_at,
        });
        self.newest = self.newest.max(version);
        self.bytes += bytes;
        if self.bytes > 2 * LOG_BYTES
            || self.changes.len() > 2 * self.compacted_len.max(MIN_COMPACTED_LEN)
        {
            self.compact();
        }
    }

    /// Keeps only the last write of each key, so that one busy key does not push out the others.
    fn compact(&mut self) {
        let mut kept = self.latest(LOG_BYTES);
        kept.reverse();
        self.bytes = kept.iter().map(|change| change.bytes).sum();
        self.compacted_len = kept.len();
        self.changes = kept.into();
    }

    /// Whether it has every write that is dated after `since`.
    pub(super) fn reaches(&self, since: Timestamp) -> bool {
        self.changes.front().map_or(self.newest, |oldest| oldest.newest_before) <= since
    }

    pub(super) fn expire(&mut self, now: Time) {
        while self.changes.front().is_some_and(|oldest| oldest.expires_at <= now) {
            self.bytes -= self.changes.pop_front().map_or(0, |oldest| oldest.bytes);
        }
    }

    /// The last write of each key, newest first, for as long as they fit `limit_bytes`.
    pub(super) fn latest(&self, limit_bytes: usize) -> Vec<Change> {
        let (mut latest, mut seen, mut bytes) = (Vec::<Change>::new(), HashSet::new(), 0);
        for change in self.changes.iter().rev() {
            if seen.insert(&change.key[..]) {
                bytes += change.bytes;
                if bytes > limit_bytes {
                    break;
                }
                latest.push(change.clone());
            } else if let Some(next) = latest.last_mut() {
                // A write that was replaced is as good as included.
                next.newest_before = change.newest_before;
            }
        }
        latest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Stored;

    fn keys(log: &ChangeLog, limit_bytes: usize) -> Vec<(String, u64)> {
        log.latest(limit_bytes)
            .iter()
            .map(|change| (bdisk_text::escape(&change.key).into(), change.newest_before.0))
            .collect()
    }

    #[test]
    fn a_busy_key_pushes_out_no_other_and_takes_bounded_memory() {
        let mut log = ChangeLog::new(Timestamp(1));
        log.push(Time(0), &"quiet".into(), Timestamp(2), 0);
        (3..100_000).for_each(|n| log.push(Time(0), &"busy".into(), Timestamp(n), 1000));
        assert_eq!(keys(&log, LOG_BYTES), [("busy".into(), 2), ("quiet".into(), 1)]);
        assert!(log.changes.len() <= 2 * MIN_COMPACTED_LEN);
    }

    #[test]
    fn a_write_that_is_dated_back_does_not_vouch_for_the_newer_one_before_it() {
        let mut log = ChangeLog::new(Timestamp(1));
        log.push(Time(0), &"a".into(), Timestamp(9), 100);
        log.push(Time(0), &"b".into(), Timestamp(5), 0);
        assert_eq!(keys(&log, 50), [("b".into(), 9)]);
    }

    #[test]
    fn a_start_finds_the_writes_after_the_oldest_known_deletion_and_forgets_them_in_time() {
        let row = |key: &str, version| {
            (key.into(), Stored { version: Timestamp(version), value: "v".into() })
        };
        let rows = Table::new([row("new", 7), row("old", 3)]);
        let deletions =
            Deletions { since: Timestamp(4), keys: vec![("gone".into(), Timestamp(5))] };
        let mut log = ChangeLog::recover(Time(0), &rows, &deletions);
        assert_eq!(keys(&log, LOG_BYTES), [("new".into(), 5), ("gone".into(), 4)]);
        log.expire(Time(0) + RECOVERED_KEPT_FOR);
        assert_eq!(keys(&log, LOG_BYTES), []);
    }
}
