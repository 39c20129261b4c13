//! The values of large commits, which share the report lane with later reports and never hold those up.
//!
//! Each size class has a queue of its own, and they take turns, so that 16 MiB do not hold up 200 kB either.

use std::collections::VecDeque;

use bdisk_wire::air::{Message, Value};
use bdisk_wire::block::Packer;

use super::load::{SIZE_CLASSES, size_class};

/// A leader makes writers wait long before this. A follower cannot, and leaves further values to the carousel.
const QUEUED_BYTES: usize = 32 << 20;

pub(super) struct DeferredValues {
    classes: [ValueQueue; SIZE_CLASSES],
    /// The class whose turn is next.
    next: usize,
}

struct ValueQueue {
    /// Each with the number of the shard in which its report ends.
    values: VecDeque<(u64, Value)>,
    value_bytes: usize,
    packer: Packer,
}

impl DeferredValues {
    pub(super) fn new(shard_bytes: usize) -> Self {
        let queue = |_| ValueQueue {
            values: VecDeque::new(),
            value_bytes: 0,
            packer: Packer::new(shard_bytes),
        };
        Self { classes: std::array::from_fn(queue), next: 0 }
    }

    pub(super) fn resize(&mut self, shard_bytes: usize) {
        self.classes.iter_mut().for_each(|class| class.packer.resize(shard_bytes));
    }

    /// Queues the values of one commit, whose report ends in this shard of the lane.
    pub(super) fn push(&mut self, report_end: u64, values: Vec<Value>) {
        if self.bytes_by_class().iter().sum::<usize>() < QUEUED_BYTES {
            let bytes = values.iter().map(|value| value.value.len()).sum();
            let class = &mut self.classes[size_class(bytes)];
            class.value_bytes += bytes;
            class.values.extend(values.into_iter().map(|value| (report_end, value)));
        }
    }

    pub(super) fn bytes_by_class(&self) -> [usize; SIZE_CLASSES] {
        self.classes.each_ref().map(|class| class.value_bytes + class.packer.bytes())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.bytes_by_class() == [0; SIZE_CLASSES]
    }

    /// Up to `most` shards of the values whose reports lie within the first `shards_aired` of the lane.
    pub(super) fn take(&mut self, shards_aired: u64, most: usize) -> Vec<Vec<u8>> {
        for class in (self.next..SIZE_CLASSES).chain(0..self.next) {
            let shards = self.classes[class].take(shards_aired, most);
            if !shards.is_empty() {
                self.next = (class + 1) % SIZE_CLASSES;
                return shards;
            }
        }
        Vec::new()
    }
}

impl ValueQueue {
    fn take(&mut self, shards_aired: u64, most: usize) -> Vec<Vec<u8>> {
        while self.packer.shards() <= most
            && self.values.front().is_some_and(|(report_end, _)| *report_end <= shards_aired)
            && let Some((_, value)) = self.values.pop_front()
        {
            self.value_bytes -= value.value.len();
            self.packer.push(&Message::Value(value).encode());
        }
        self.packer.take(most)
    }
}
