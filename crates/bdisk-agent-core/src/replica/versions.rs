//! Keys with their latest version, and the older ones that a snapshot may still read.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque, btree_map};
use std::ops::Bound;

use bdisk_txn::Observation;
use bdisk_wire::air::{Content, Row};
use bdisk_wire::{Blob, Span, Timestamp};

use super::key_map::KeyMap;
use super::view::{Need, View};

/// Older versions that one mirror, or the cache, keeps for snapshots. Past that, the oldest snapshots end.
pub(super) const HISTORY_BYTES: usize = 64 << 20;
/// About what a version takes beside its key and value.
pub(super) const BOOKKEEPING_BYTES: usize = 96;

struct Version {
    timestamp: Timestamp,
    content: Content,
}

impl Version {
    fn bytes(&self, key: &[u8]) -> usize {
        key.len() + self.content.value().map_or(0, |value| value.len()) + BOOKKEEPING_BYTES
    }
}

/// The versions of some keys. Only the mirror or cache that owns them knows which keys ought to be here.
#[derive(Default)]
pub(super) struct Versions {
    latest: KeyMap<Version>,
    /// Oldest first.
    older: BTreeMap<Blob, VecDeque<Version>>,
    /// Writes that leave something to clear away once no snapshot is before them.
    garbage: BinaryHeap<Reverse<(Timestamp, Blob)>>,
    /// Keys whose latest value has not arrived.
    missing: BTreeSet<Blob>,
    /// No snapshot before this is whole.
    pruned_to: Timestamp,
    /// The write timestamp of every key that is not here.
    absent_since: Timestamp,
    latest_bytes: usize,
    older_bytes: usize,
}

impl Versions {
    /// Applies a write from a report. The version that it replaces is kept if `keep_older`.
    pub(super) fn write(
        &mut self,
        key: &Blob,
        timestamp: Timestamp,
        content: Content,
        keep_older: bool,
    ) {
        let is_deletion = content == Content::Absent;
        if content == Content::Elsewhere {
            self.missing.insert(key.clone());
        } else if self.lacks_values() {
            self.missing.remove(key);
        }
        let version = Version { timestamp, content };
        self.latest_bytes += version.bytes(key);
        let replaced = self.latest.insert(key, version);
        self.latest_bytes -= replaced.as_ref().map_or(0, |replaced| replaced.bytes(key));
        let replaced = replaced.filter(|_| keep_older);
        if is_deletion || replaced.is_some() {
            self.garbage.push(Reverse((timestamp, key.clone())));
        }
        if let Some(replaced) = replaced {
            self.older_bytes += replaced.bytes(key);
            self.older.entry(key.clone()).or_default().push_back(replaced);
        }
    }

    /// Takes the latest write of a key, without those before it. No snapshot before it may be read from now on.
    pub(super) fn catch_up(&mut self, key: &Blob, timestamp: Timestamp, content: &Content) {
        let is_here = |v: &Version| v.timestamp == timestamp && v.content != Content::Elsewhere;
        if !self.latest.get(key).is_some_and(is_here) {
            self.remove(key);
            self.write(key, timestamp, content.clone(), false);
        }
    }

    /// Takes rows of a page, in order. What is here already came from a report or another page, and is no older.
    pub(super) fn load(&mut self, rows: &[Row]) {
        let (Some(first), Some(last)) = (rows.first(), rows.last()) else { return };
        // Most pages are wholly new. One look at the order then saves a cache miss for every row.
        let overlaps = self.latest.has_between(&first.key, &last.key);
        let mut new = Vec::with_capacity(rows.len());
        for row in rows {
            if overlaps && self.latest.get(&row.key).is_some() {
                self.fill_from(row);
            } else {
                if row.value.is_none() {
                    self.missing.insert(row.key.clone());
                }
                let content = row.value.clone().map_or(Content::Elsewhere, Content::Value);
                let version = Version { timestamp: row.version, content };
                self.latest_bytes += version.bytes(&row.key);
                new.push((row.key.clone(), version));
            }
        }
        self.latest.extend(new);
    }

    /// Notes that keys which a page showed to be absent were deleted no later than this.
    pub(super) fn load_absence(&mut self, deleted: Timestamp) {
        self.absent_since = self.absent_since.max(deleted);
    }

    pub(super) fn fill_from(&mut self, row: &Row) {
        if let Some(value) = &row.value {
            self.fill(&row.key, row.version, value);
        }
    }

    /// Supplies the value of a version that was only named.
    pub(super) fn fill(&mut self, key: &Blob, timestamp: Timestamp, value: &Blob) {
        let lacks_it =
            |v: &&mut Version| v.timestamp == timestamp && v.content == Content::Elsewhere;
        if let Some(version) = self.latest.get_mut(key).filter(lacks_it) {
            version.content = Content::Value(value.clone());
            self.latest_bytes += value.len();
            self.missing.remove(key);
        } else if let Some(version) =
            self.older.get_mut(key).and_then(|v| v.iter_mut().find(lacks_it))
        {
            version.content = Content::Value(value.clone());
            self.older_bytes += value.len();
        }
    }

    /// Forgets what no snapshot at or after `oldest_snapshot` can read.
    pub(super) fn prune(&mut self, oldest_snapshot: Timestamp) {
        while self
            .garbage
            .peek()
            .is_some_and(|Reverse((timestamp, _))| *timestamp <= oldest_snapshot)
            && let Some(Reverse((timestamp, key))) = self.garbage.pop()
        {
            self.pruned_to = self.pruned_to.max(timestamp);
            if let btree_map::Entry::Occupied(mut older) = self.older.entry(key.clone()) {
                while older.get().front().is_some_and(|version| version.timestamp < timestamp) {
                    self.older_bytes -= older.get_mut().pop_front().map_or(0, |v| v.bytes(&key));
                }
                if older.get().is_empty() {
                    older.remove();
                }
            }
            if self
                .latest
                .get(&key)
                .is_some_and(|v| v.timestamp == timestamp && v.content == Content::Absent)
            {
                self.absent_since = self.absent_since.max(timestamp);
                self.remove(&key);
            }
        }
    }

    pub(super) fn remove(&mut self, key: &Blob) {
        self.latest_bytes -= self.latest.remove(key).map_or(0, |version| version.bytes(key));
        self.older_bytes -=
            self.older.remove(key).iter().flatten().map(|v| v.bytes(key)).sum::<usize>();
        self.missing.remove(key);
    }

    /// What `span` holds at `at`, if the owner has all of it from `horizon` on.
    pub(super) fn view(
        &self,
        span: &Span,
        at: Timestamp,
        horizon: Timestamp,
    ) -> Result<View, Need> {
        if at < horizon.max(self.pruned_to) {
            return Err(Need::Later(horizon.max(self.pruned_to)));
        }
        let from = (Bound::Included(span.bytes()), Bound::Unbounded);
        // This is asked again at every arrival, so it must not cost a pass over the span.
        let mut missing = self.missing.range::<Blob, _>(from).take_while(|key| span.contains(key));
        if let Some(key) = missing.find(|key| self.awaits_value(key, at)) {
            return Err(Need::Data(Span::Key(key.clone()).range().start..span.range().end));
        }

        let seen = Observation { version: Timestamp::ZERO, until: Timestamp::MAX, exact: false };
        let mut view = View { rows: Vec::new(), seen };
        match span {
            Span::Key(key) => {
                self.latest.get(key).map_or(Ok(()), |latest| self.add(key, latest, at, &mut view))
            }
            Span::Prefix(prefix) => {
                let mut keys =
                    self.latest.from(prefix).take_while(|(key, _)| key.starts_with(prefix));
                keys.try_for_each(|(key, latest)| self.add(key, latest, at, &mut view))
            }
        }?;
        view.seen.exact = matches!(span, Span::Key(_)) && !view.rows.is_empty();
        if !view.seen.exact {
            // In a cache this bound is shared by all keys, and may come from one that was loaded later.
            view.seen.version = view.seen.version.max(self.absent_since.min(at));
        }
        Ok(view)
    }

    /// The versions of `key`, newest first.
    fn history(&self, key: &Blob) -> impl Iterator<Item = &Version> {
        self.latest.get(key).into_iter().chain(self.older.get(key).into_iter().flatten().rev())
    }

    /// Whether the value that `key` has at `at` may still arrive. Reports can overtake values, but values keep their
    /// order, so one counts as lost only once a later one is here.
    fn awaits_value(&self, key: &Blob, at: Timestamp) -> bool {
        let mut lacking = self.history(key).take_while(|v| v.content == Content::Elsewhere);
        lacking.any(|version| version.timestamp <= at)
    }

    fn add(
        &self,
        key: &Blob,
        latest: &Version,
        at: Timestamp,
        view: &mut View,
    ) -> Result<(), Need> {
        let mut visible = Some(latest);
        let mut next = Timestamp::MAX;
        if latest.timestamp > at {
            let older = self.older.get(key);
            let after = older.map_or(0, |older| older.partition_point(|v| v.timestamp <= at));
            next = older.and_then(|older| older.get(after)).unwrap_or(latest).timestamp;
            visible = older.and_then(|older| older.get(after.checked_sub(1)?));
        }
        view.seen.until = view.seen.until.min(next);
        let Some(version) = visible else { return Ok(()) };
        view.seen.version = view.seen.version.max(version.timestamp);
        match &version.content {
            Content::Absent => {}
            Content::Value(value) => {
                view.rows.push((key.clone(), version.timestamp, value.clone()))
            }
            // A later value has arrived, so this one was lost, and only the latest version is on the disks.
            Content::Elsewhere => return Err(Need::Later(next)),
        }
        Ok(())
    }

    /// The latest value of `key` and when it was written or deleted, unless the value has yet to arrive.
    pub(super) fn peek(&self, key: &[u8]) -> Option<(Timestamp, Option<&Blob>)> {
        match self.latest.get(key) {
            None => Some((self.absent_since, None)),
            Some(Version { content: Content::Elsewhere, .. }) => None,
            Some(version) => Some((version.timestamp, version.content.value())),
        }
    }

    /// The value of `key` and its version, if that is the latest and can be viewed at `at`.
    pub(super) fn unchanged(&self, key: &[u8], at: Timestamp) -> Option<(Timestamp, &Blob)> {
        let latest =
            self.latest.get(key).filter(|latest| latest.timestamp.max(self.pruned_to) <= at)?;
        Some((latest.timestamp, latest.content.value()?))
    }

    /// The keys from `from` on that are present at `at`, which [`view`](Self::view) must have accepted.
    pub(super) fn keys(&self, from: &[u8], at: Timestamp) -> impl Iterator<Item = &Blob> {
        self.latest.from(&from.into()).filter_map(move |(key, latest)| {
            let visible = match latest.timestamp <= at {
                true => latest,
                false => self.older.get(key)?.iter().rfind(|version| version.timestamp <= at)?,
            };
            (visible.content != Content::Absent).then_some(key)
        })
    }

    /// The versions at `at` as a page has them, the write timestamp of absence, and the keys that have later ones.
    pub(super) fn to_rows(&self, at: Timestamp) -> (Vec<Row>, Timestamp, Vec<Blob>) {
        let (mut rows, mut deleted, mut later) = (Vec::new(), self.absent_since, Vec::new());
        for (key, latest) in self.latest.from(&Blob::default()) {
            let mut visible = Some(latest);
            if latest.timestamp > at {
                later.push(key.clone());
                visible = self.history(key).find(|version| version.timestamp <= at);
            }
            match visible {
                None => {}
                Some(Version { timestamp, content: Content::Absent }) => {
                    deleted = deleted.max(*timestamp)
                }
                Some(Version { timestamp, content }) => rows.push(Row {
                    key: key.clone(),
                    version: *timestamp,
                    value: content.value().cloned(),
                }),
            }
        }
        (rows, deleted, later)
    }

    /// The version that `key` has at `at`, or when it was deleted at the latest.
    pub(super) fn at(&self, key: &Blob, at: Timestamp) -> (Timestamp, Content) {
        let visible = self.history(key).find(|version| version.timestamp <= at);
        visible.map_or((self.absent_since, Content::Absent), |v| (v.timestamp, v.content.clone()))
    }

    /// The versions of `key` after `at`, oldest first.
    pub(super) fn after(&self, key: &Blob, at: Timestamp) -> Vec<(Timestamp, Content)> {
        let later = self.history(key).take_while(|version| version.timestamp > at);
        let mut later: Vec<_> = later.map(|v| (v.timestamp, v.content.clone())).collect();
        later.reverse();
        later
    }

    /// Whether no version that a snapshot at `at` reads has been pruned.
    pub(super) fn keeps(&self, at: Timestamp) -> bool {
        self.pruned_to <= at
    }

    /// The keys whose latest value has not arrived, in order.
    pub(super) fn missing(&self) -> impl Iterator<Item = &Blob> {
        self.missing.iter()
    }

    pub(super) fn lacks_values(&self) -> bool {
        !self.missing.is_empty()
    }

    /// Deleted keys count until they are pruned.
    pub(super) fn len(&self) -> usize {
        self.latest.len()
    }

    pub(super) fn latest_bytes(&self) -> usize {
        self.latest_bytes
    }

    /// What pruning everything would free, at least.
    pub(super) fn history_bytes(&self) -> usize {
        self.older_bytes + self.garbage.len() * BOOKKEEPING_BYTES
    }
}

/// Prunes to the oldest snapshot, and further while the history is past its bound.
pub(super) fn prune(versions: &mut Versions, [oldest_in_use, seal]: [Timestamp; 2]) {
    versions.prune(oldest_in_use);
    for oldest_snapshot in [seal, Timestamp::MAX] {
        if versions.history_bytes() > HISTORY_BYTES {
            versions.prune(oldest_snapshot);
        }
    }
}
