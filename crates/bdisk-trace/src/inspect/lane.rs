//! What one lane took of the air, and what the trace lacks of it. Headers tell both, so no key is needed.

use std::collections::BTreeMap;

use bdisk_wire::block::Header;
use serde::Serialize;

/// How far out of order a block may be, and still count.
const OPEN_BLOCKS: usize = 64;

/// The totals of one lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LaneSummary {
    /// Datagrams, each counted once.
    pub datagrams: u64,
    /// Their bytes, without IP and UDP headers.
    pub bytes: u64,
    /// The part of those that is in repair datagrams.
    pub repair_bytes: u64,
    /// Datagrams that are absent from blocks of which some are present.
    pub lost_datagrams: u64,
    /// Blocks of which nothing is present.
    pub lost_blocks: u64,
}

#[derive(Default)]
pub(super) struct LaneTally {
    totals: LaneSummary,
    /// By block number: a bit for each datagram heard, and how many the block has.
    open: BTreeMap<u64, (u32, u32)>,
    /// The last block of this run that has been added to the totals.
    closed: Option<u64>,
}

impl LaneTally {
    /// Counts a datagram of the current run, unless it is a duplicate or very late, and says whether it did.
    pub(super) fn add(&mut self, header: &Header, bytes: u64) -> bool {
        if self.closed >= Some(header.number) {
            return false;
        }
        let (heard, _) = self.open.entry(header.number).or_insert((0, header.shards() as u32));
        if *heard & (1 << header.index) != 0 {
            return false;
        }
        *heard |= 1 << header.index;
        self.totals.datagrams += 1;
        self.totals.bytes += bytes;
        if header.index >= header.data_shards {
            self.totals.repair_bytes += bytes;
        }
        if self.open.len() > OPEN_BLOCKS {
            self.close_oldest();
        }
        true
    }

    /// Ends a run, after which blocks are numbered anew, and returns the totals of all runs.
    pub(super) fn end_run(&mut self) -> LaneSummary {
        while !self.open.is_empty() {
            self.close_oldest();
        }
        self.closed = None;
        self.totals
    }

    /// A trace starts and ends within a block. What lies outside it was not lost.
    fn close_oldest(&mut self) {
        let Some((number, (heard, shards))) = self.open.pop_first() else { return };
        let start = if self.closed.is_none() { heard.trailing_zeros() } else { 0 };
        let end = if self.open.is_empty() { heard.ilog2() + 1 } else { shards };
        self.totals.lost_datagrams += u64::from(end.saturating_sub(start + heard.count_ones()));
        let skipped = self.closed.replace(number).map_or(0, |previous| number - previous - 1);
        self.totals.lost_blocks = self.totals.lost_blocks.saturating_add(skipped);
    }
}
