//! The most recent writes: all that final validation needs to know about the database.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

use bdisk_wire::uplink::{Point, Read};
use bdisk_wire::{Blob, Position, Span, Timestamp};

/// About 250,000 writes to short keys.
const BUDGET_BYTES: usize = 32 << 20;
const BOOKKEEPING_BYTES: usize = 112;

pub(super) struct History {
    /// For one key, commit order and serial order agree.
    by_key: BTreeMap<Blob, VecDeque<Point>>,
    in_commit_order: VecDeque<Blob>,
    used_bytes: usize,
    /// Every write after this position is here.
    horizon: Position,
}

impl History {
    pub(super) fn new(horizon: Position) -> Self {
        Self { by_key: BTreeMap::new(), in_commit_order: VecDeque::new(), used_bytes: 0, horizon }
    }

    /// Whether every write that this read missed is here.
    pub(super) fn covers(&self, read: &Read) -> bool {
        read.as_of >= self.horizon
    }

    /// The earliest write that this read missed: its FWTS.
    pub(super) fn first_missed(&self, read: &Read) -> Option<Timestamp> {
        self.within(&read.span)
            .filter_map(|writes| writes.get(writes.partition_point(|w| w.position <= read.as_of)))
            .map(|write| write.timestamp)
            .min()
    }

    /// The latest write that this read saw.
    pub(super) fn last_seen(&self, read: &Read) -> Option<Timestamp> {
        self.within(&read.span)
            .filter_map(|writes| {
                writes.get(writes.partition_point(|w| w.position <= read.as_of).checked_sub(1)?)
            })
            .map(|write| write.timestamp)
            .max()
    }

    /// The key's WTS.
    pub(super) fn last_write(&self, key: &[u8]) -> Option<Timestamp> {
        Some(self.by_key.get(key)?.back()?.timestamp)
    }

    fn within<'a>(&'a self, span: &'a Span) -> impl Iterator<Item = &'a VecDeque<Point>> {
        self.by_key
            .range::<Blob, _>((Bound::Included(span.bytes()), Bound::Unbounded))
            .take_while(|(key, _)| span.contains(key))
            .map(|(_, writes)| writes)
    }

    /// Records a write, and returns the latest timestamp that was forgotten to make room for it.
    pub(super) fn record(&mut self, key: &Blob, point: Point) -> Timestamp {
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
