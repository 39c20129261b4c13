//! The lock table: who is active, and what each has locked.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use bdisk_wire::{Blob, CommitId, Span, Time, Timestamp};

use crate::spans::SpanMap;

/// What the active transactions may hold, and what one generation of read locks may.
const BUDGET_BYTES: usize = 32 << 20;
const BOOKKEEPING_BYTES: usize = 128;

struct Active {
    id: CommitId,
    writes: Vec<Blob>,
    /// Since when a younger one has been waiting for it, to be granted a lock or to terminate.
    in_the_way_since: Option<Time>,
}

/// Read locks as the youngest reader of each span. They outlast their holders: an older writer is still too late.
#[derive(Default)]
struct Readers {
    by_span: SpanMap<Timestamp>,
    youngest: Timestamp,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Locks {
    active: BTreeMap<Timestamp, Active>,
    by_id: HashMap<CommitId, Timestamp>,
    writers: BTreeMap<Blob, Timestamp>,
    active_bytes: usize,
    /// Two generations, the newer last. The older goes once nobody older than its readers is active.
    readers: [Readers; 2],
    /// Every active transaction below this is known to be in the way.
    hurried: Timestamp,
    /// Transactions that a request waits for, and those of them that have moved on since.
    awaited: BTreeSet<Timestamp>,
    freed: VecDeque<Timestamp>,
}

impl Locks {
    pub(super) fn begin(&mut self, id: CommitId, timestamp: Timestamp) {
        self.active.insert(timestamp, Active { id, writes: Vec::new(), in_the_way_since: None });
        self.by_id.insert(id, timestamp);
        self.active_bytes += BOOKKEEPING_BYTES;
    }

    pub(super) fn timestamp_of(&self, id: CommitId) -> Option<Timestamp> {
        self.by_id.get(&id).copied()
    }

    /// The oldest active transaction, and since when it has been in the way.
    pub(super) fn oldest(&self) -> Option<(Timestamp, Option<Time>)> {
        self.active
            .first_key_value()
            .map(|(&timestamp, active)| (timestamp, active.in_the_way_since))
    }

    /// Ends a transaction. If it has committed, its writes in the history are its verified locks.
    pub(super) fn end(&mut self, timestamp: Timestamp) {
        let Some(active) = self.active.remove(&timestamp) else { return };
        self.by_id.remove(&active.id);
        self.active_bytes -= BOOKKEEPING_BYTES;
        for key in active.writes {
            self.writers.remove(&key);
            self.active_bytes -= key.len() + BOOKKEEPING_BYTES;
        }
        self.freed.extend(self.awaited.take(&timestamp));
    }

    /// The holders of write locks within a span.
    pub(super) fn writers<'a>(&'a self, span: &'a Span) -> impl Iterator<Item = Timestamp> {
        span.entries(&self.writers).map(|(_, &holder)| holder)
    }

    pub(super) fn writer(&self, key: &[u8]) -> Option<Timestamp> {
        self.writers.get(key).copied()
    }

    pub(super) fn youngest_reader(&self, key: &[u8]) -> Option<Timestamp> {
        self.readers.iter().flat_map(|readers| readers.by_span.covering(key)).copied().max()
    }

    pub(super) fn lock_write(&mut self, holder: Timestamp, key: &Blob) {
        if let Some(active) = self.active.get_mut(&holder)
            && self.writers.insert(key.clone(), holder).is_none()
        {
            active.writes.push(key.clone());
            self.active_bytes += key.len() + BOOKKEEPING_BYTES;
        }
    }

    pub(super) fn lock_read(&mut self, holder: Timestamp, span: &Span) {
        let [_, readers] = &mut self.readers;
        let youngest = readers.by_span.entry(span);
        if *youngest == Timestamp::ZERO {
            readers.bytes += span.bytes().len() + BOOKKEEPING_BYTES;
        }
        *youngest = holder.max(*youngest);
        readers.youngest = readers.youngest.max(holder);
    }

    /// Forgets the older read locks, unless an active transaction could be too late for one.
    pub(super) fn age_readers(&mut self) {
        let [older, newer] = &mut self.readers;
        if self.active.keys().next().is_none_or(|&oldest| oldest >= older.youngest) {
            *older = std::mem::take(newer);
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.active_bytes.max(self.readers[1].bytes) > BUDGET_BYTES
    }

    /// Notes that somebody is waiting for all active transactions older than `timestamp`.
    pub(super) fn hurry(&mut self, now: Time, timestamp: Timestamp) {
        if timestamp > self.hurried {
            for (_, active) in self.active.range_mut(self.hurried..timestamp) {
                active.in_the_way_since = Some(now);
            }
            self.hurried = timestamp;
        }
    }

    /// Notes that a request waits for `blocker`, to end if it is active and else to terminate.
    pub(super) fn wait_for(&mut self, now: Time, blocker: Timestamp) {
        self.awaited.insert(blocker);
        self.hurry(now, Timestamp(blocker.0 + 1));
    }

    pub(super) fn terminate_through(&mut self, timestamp: Timestamp) {
        while self.awaited.first().is_some_and(|&first| first <= timestamp) {
            self.freed.extend(self.awaited.pop_first());
        }
    }

    pub(super) fn poll_freed(&mut self) -> Option<Timestamp> {
        self.freed.pop_front()
    }
}
