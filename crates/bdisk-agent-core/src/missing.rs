//! What the replica still lacks, for tools that have to say why a read cannot be answered.

use std::ops::RangeInclusive;

use bdisk_wire::{KeyRange, Span, Timestamp};

use crate::Core;
use crate::replica::Need;

impl Core {
    /// The numbers of the first reports that are known to exist and have not been heard.
    pub fn missing_reports(&self) -> Option<RangeInclusive<u64>> {
        let feed = &self.context.feed;
        feed.lost().or(feed.gap()).map(|(after, through)| after.0 + 1..=through.0)
    }

    /// The first keys of a mirrored span whose pages or values a snapshot at the seal is waiting for.
    pub fn missing_keys(&self, span: &Span) -> Option<KeyRange> {
        let replica = &self.context.replica;
        let seal = self.context.feed.stamp().map_or(Timestamp::ZERO, |stamp| stamp.seal);
        match replica.is_mirrored(span).then(|| replica.view(span, span, seal))? {
            Err(Need::Data(range)) => Some(range),
            Ok(_) | Err(Need::Later(_)) => None,
        }
    }
}
