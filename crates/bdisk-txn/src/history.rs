//! The most recent writes: all that final validation needs to know about the database.

use std::collections::{BTreeMap, VecDeque};

use bdisk_wire::uplink::{Commit, Conflict, Point, Read};
use bdisk_wire::{Blob, Position, Span, Timestamp};

/// About 250,000 writes to short keys.
const BUDGET_BYTES: usize = 32 << 20;
const BOOKKEEPING_BYTES: usize = 112;

pub(crate) struct History {
    /// For one key, commit order and serial order agree.
    by_key: BTreeMap<Blob, VecDeque<Point>>,
    in_commit_order: VecDeque<Blob>,
    used_bytes: usize,
    /// Every write after this position is here.
    horizon: Position,
}

impl History {
    pub(crate) fn new(horizon: Position) -> Self {
        Self { by_key: BTreeMap::new(), in_commit_order: VecDeque::new(), used_bytes: 0, horizon }
    }

    /// Checks that the commit's reads can be judged from here, and that what had to be unchanged is.
    pub(crate) fn check_reads(&self, commit: &Commit) -> Result<(), Conflict> {
        self.require_unchanged(commit)?;
        let is_covered = commit.reads.iter().all(|read| self.covers(read));
        if is_covered { Ok(()) } else { Err(Conflict::TooOld) }
    }

    pub(crate) fn require_unchanged(&self, commit: &Commit) -> Result<(), Conflict> {
        self.require_current(&commit.unchanged).map_err(|_| Conflict::Changed)
    }

    pub(crate) fn require_current(&self, reads: &[Read]) -> Result<(), Conflict> {
        if !reads.iter().all(|read| self.covers(read)) {
            return Err(Conflict::TooOld);
        }
        if reads.iter().all(|read| self.is_current(read)) { Ok(()) } else { Err(Conflict::Order) }
    }

    /// Whether every write that this read missed is here.
    fn covers(&self, read: &Read) -> bool {
        read.as_of >= self.horizon
    }

    fn is_current(&self, read: &Read) -> bool {
        self.missed(read).next().is_none()
    }

    /// For each key of the read, the first write that it missed: its FWTS.
    pub(crate) fn missed<'a>(&'a self, read: &'a Read) -> impl Iterator<Item = Timestamp> {
        self.split(read).filter_map(|(writes, seen)| Some(writes.get(seen)?.timestamp))
    }

    /// For each key of the read, the write that it saw.
    pub(crate) fn seen<'a>(&'a self, read: &'a Read) -> impl Iterator<Item = Timestamp> {
        self.split(read).filter_map(|(writes, seen)| Some(writes[seen.checked_sub(1)?].timestamp))
    }

    /// The writes to each key of the read, and how many of them it saw.
    fn split<'a>(&'a self, read: &'a Read) -> impl Iterator<Item = (&'a VecDeque<Point>, usize)> {
        let keys = read.span.entries(&self.by_key);
        keys.map(|(_, writes)| (writes, writes.partition_point(|w| w.position <= read.as_of)))
    }

    /// The position by which `span` had all its writes that are dated before `timestamp`.
    pub(crate) fn settled_at(&self, span: &Span, timestamp: Timestamp) -> Position {
        let earlier = span.entries(&self.by_key).filter_map(|(_, writes)| {
            writes.get(writes.partition_point(|w| w.timestamp < timestamp).checked_sub(1)?)
        });
        earlier.map(|write| write.position).fold(self.horizon, Position::max)
    }

    /// The key's WTS.
    pub(crate) fn last_write(&self, key: &[u8]) -> Option<Timestamp> {
        Some(self.by_key.get(key)?.back()?.timestamp)
    }

    /// Records a commit's writes, and returns the latest timestamp that was forgotten to make room for them.
    pub(crate) fn record(&mut self, commit: &Commit, point: Point) -> Timestamp {
        let forgotten = commit.writes.iter().map(|write| self.record_write(&write.key, point));
        forgotten.fold(Timestamp::ZERO, Timestamp::max)
    }

    fn record_write(&mut self, key: &Blob, point: Point) -> Timestamp {
        self.by_key
            .entry(key.clone())
            .or_insert_with(|| VecDeque::with_capacity(1))
            .push_back(point);
        self.in_commit_order.push_back(key.clone());
        self.used_bytes += key.len() + BOOKKEEPING_BYTES;

        let mut forgotten = Timestamp::ZERO;
        while self.used_bytes > BUDGET_BYTES {
            let oldest = self.forget_oldest().expect("what is counted is kept");
            self.horizon = oldest.position;
            forgotten = forgotten.max(oldest.timestamp);
        }
        forgotten
    }

    fn forget_oldest(&mut self) -> Option<Point> {
        let key = self.in_commit_order.pop_front()?;
        self.used_bytes -= key.len() + BOOKKEEPING_BYTES;
        let writes = self.by_key.get_mut(&key)?;
        let oldest = writes.pop_front();
        if writes.is_empty() {
            self.by_key.remove(&key);
        } else if writes.len() < writes.capacity() / 4 {
            writes.shrink_to_fit();
        }
        oldest
    }
}
