//! The values of large commits, which share the report lane with later reports and never hold those up.

use std::collections::VecDeque;

use bdisk_wire::air::{Message, Value};
use bdisk_wire::block::Packer;

/// A leader makes writers wait long before this. A follower cannot, and leaves further values to the carousel.
const QUEUED_BYTES: usize = 32 << 20;

pub(super) struct DeferredValues {
    /// Each with the number of the shard in which its report ends.
    queue: VecDeque<(u64, Value)>,
    queued_bytes: usize,
    pub(super) packer: Packer,
}

impl DeferredValues {
    pub(super) fn new(shard_bytes: usize) -> Self {
        Self { queue: VecDeque::new(), queued_bytes: 0, packer: Packer::new(shard_bytes) }
    }

    pub(super) fn push(&mut self, report_end: u64, value: Value) {
        if self.queued_bytes < QUEUED_BYTES {
            self.queued_bytes += value.value.len();
            self.queue.push_back((report_end, value));
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.queued_bytes + self.packer.bytes()
    }

    /// Up to `most` shards of the values whose reports lie within the first `shards_aired` of the lane.
    pub(super) fn take(&mut self, shards_aired: u64, most: usize) -> Vec<Vec<u8>> {
        while self.packer.shards() <= most
            && self.queue.front().is_some_and(|(report_end, _)| *report_end <= shards_aired)
            && let Some((_, value)) = self.queue.pop_front()
        {
            self.queued_bytes -= value.value.len();
            self.packer.push(&Message::Value(value).encode());
        }
        self.packer.take(most)
    }
}
