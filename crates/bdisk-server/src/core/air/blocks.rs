//! What goes into the next block of each lane.

use std::time::Duration;

use bdisk_schedule::Reports;
use bdisk_wire::Time;
use bdisk_wire::air::Message;
use bdisk_wire::block::{Lane, MAX_SHARDS, Packer};

use super::{Broadcaster, shape};
use crate::core::database::Database;

/// How long a block may take to air. A longer one repairs better, but its pages are older when they leave.
const BLOCK_TIME: Duration = Duration::from_millis(100);
const MIN_BLOCK_DATAGRAMS: usize = 8;
/// The pages of a stretched cycle leave in at most this many blocks, since each costs a signature and repair.
const BLOCKS_PER_STRETCHED_CYCLE: u32 = 16;

impl Broadcaster {
    pub(super) fn start_block(
        &mut self,
        now: Time,
        database: &mut Database,
        lane: Lane,
    ) -> Option<()> {
        let shape = shape(&self.schedule);
        let datagrams = self.pacer.bytes_in(BLOCK_TIME) / shape.datagram_bytes;
        let shards = shape.data_shards(datagrams.clamp(MIN_BLOCK_DATAGRAMS, MAX_SHARDS));
        let mut extra = Vec::new();
        match lane {
            Lane::Reports => extra = self.extra_report_shards(now, shards),
            Lane::Repeats => self.repeats.fill(now, &mut self.lanes[lane as usize], shards),
            Lane::Pages => self.fill_pages(now, database, shards),
        }
        self.lanes[lane as usize].sign(now, lane, shards, extra, shape, &mut self.signer)
    }

    /// What shares a block of this many shards with the queued reports. Those get half of it at least.
    fn extra_report_shards(&mut self, now: Time, shards: usize) -> Vec<Vec<u8>> {
        let queue = &self.lanes[Lane::Reports as usize];
        let spare = shards - queue.packer.shards().min(shards.div_ceil(2));
        let mut packer = Packer::new(self.signer.shard_bytes(shape(&self.schedule)));
        if let Some((before, _)) = &mut self.long_report
            && let Some(heartbeat) =
                self.reporter.interim_heartbeat(now, self.schedule.heartbeat, before)
        {
            packer.push(&Message::Report(heartbeat).encode());
        }
        let mut extra = packer.take(spare);
        extra.extend(self.deferred.take(queue.shards_signed(), spare - extra.len()));
        extra
    }

    fn fill_pages(&mut self, now: Time, database: &mut Database, shards: usize) {
        if let Some(intervals) = self.announcer.poll_intervals_among_pages(now) {
            let message = Message::Intervals(intervals).encode();
            self.lanes[Lane::Pages as usize].push(&message, self.reporter.position());
        }
        // When reports leave little of the rate, the windows must not take all of that.
        let (position, queue) = (self.reporter.position(), &mut self.lanes[Lane::Pages as usize]);
        self.windows.fill(now, &self.schedule, database, position, queue, shards / 2);
        let horizon = now + self.schedule.min_cycle / BLOCKS_PER_STRETCHED_CYCLE;
        while self.lanes[Lane::Pages as usize].packer.shards() < shards
            && self.carousel.next_page_at(&self.schedule) <= horizon
        {
            let stamp = self.stamp(now);
            let queue = &mut self.lanes[Lane::Pages as usize];
            let cycle_ended =
                self.carousel.queue_next_page(now, &self.schedule, database, stamp, queue);
            if cycle_ended && self.schedule.reports == Reports::Cycle {
                self.report(now, database);
            }
        }
    }
}
