//! Sorts and counts the datagrams that arrive.

use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_net::Ticket;
use bdisk_wire::air::{Intervals, Message};
use bdisk_wire::block::{Dropped, Header, Lane, Shard, Unpacker, Verifier};

/// How many later blocks may overtake one before it is counted.
const OPEN_BLOCKS: usize = 64;

/// Datagrams, by what they were.
#[derive(Default)]
pub(super) struct Counts {
    /// The server's, on the report group.
    pub(super) reports: u64,
    /// The server's, on the page group.
    pub(super) pages: u64,
    /// Those among the server's that could not be decrypted.
    pub(super) no_key: u64,
    pub(super) other_databases: u64,
    pub(super) other_programs: u64,
    /// They name our database, but are malformed or not signed by it.
    pub(super) forged: u64,
    pub(super) unsupported: u64,
}

pub(super) struct Hearing {
    verifier: Verifier,
    pub(super) counts: Counts,
    /// Our clock less the server's, by the quickest datagram.
    pub(super) clock_difference_us: Option<i64>,
    /// The newest epoch and run. Each numbers its blocks anew.
    run: (u64, u32),
    lanes: [Blocks; 3],
    intervals: Intervals,
}

impl Hearing {
    pub(super) fn new(ticket: &Ticket) -> Self {
        let mut hearing = Self {
            verifier: Verifier::new(ticket.public_key),
            counts: Counts::default(),
            clock_difference_us: None,
            run: (0, 0),
            lanes: Default::default(),
            intervals: Intervals::default(),
        };
        hearing.add_key(ticket.broadcast_key.generation, ticket.broadcast_key.secret.0);
        hearing
    }

    pub(super) fn add_key(&mut self, generation: u32, secret: [u8; 32]) {
        self.verifier.add_key(generation, secret);
    }

    pub(super) fn add(&mut self, datagram: &[u8], wall_us: u64) {
        let opened = self.verifier.open(datagram).map(|shard| self.learn_intervals(&shard));
        let counts = &mut self.counts;
        match (Header::parse(datagram), opened.err()) {
            (Ok(header), dropped @ (None | Some(Dropped::NoKey))) => {
                counts.no_key += u64::from(dropped.is_some());
                self.add_authentic(&header, wall_us);
            }
            (Ok(_), Some(Dropped::Foreign)) => counts.other_databases += 1,
            (Ok(_), _) => counts.forged += 1,
            (Err(Dropped::Unsupported), _) => counts.unsupported += 1,
            (Err(_), _) => counts.other_programs += 1,
        }
    }

    fn learn_intervals(&mut self, shard: &Shard) {
        let mut messages = Vec::new();
        _ = Unpacker::default().push(shard, &mut messages);
        for message in messages {
            if let Message::Intervals(intervals) = message {
                self.intervals = intervals;
            }
        }
    }

    /// How long the server says that a group which has not been heard yet may be silent.
    pub(super) fn expected_silence(&self) -> Duration {
        let micros = match (self.counts.reports, self.counts.pages) {
            (0, _) => self.intervals.heartbeat_us,
            (_, 0) => self.intervals.min_cycle_us,
            _ => 0,
        };
        Duration::from_micros(micros)
    }

    fn add_authentic(&mut self, header: &Header, wall_us: u64) {
        match header.lane {
            Lane::Reports | Lane::Repeats => self.counts.reports += 1,
            Lane::Pages => self.counts.pages += 1,
        }
        let difference = wall_us.wrapping_sub(header.sent_at.0) as i64;
        self.clock_difference_us =
            Some(self.clock_difference_us.map_or(difference, |least| least.min(difference)));

        let run = (header.epoch, header.run);
        if run > self.run {
            (self.run, self.lanes) = (run, Default::default());
        }
        if run == self.run {
            self.lanes[header.lane as usize].add(header.number, header.index, header.shards());
        }
    }

    pub(super) fn loss(&self) -> Loss {
        self.lanes.iter().map(Blocks::loss).fold(Loss::default(), |sum, lane| Loss {
            sent: sum.sent + lane.sent,
            lost: sum.lost + lane.lost,
        })
    }
}

/// In datagrams.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Loss {
    pub(super) sent: u64,
    pub(super) lost: u64,
}

/// Finds what was lost in one lane from the numbers of its blocks, and of the datagrams in them.
#[derive(Clone, Default)]
struct Blocks {
    /// The size of each recent block, and a bit for each of its datagrams that came.
    open: BTreeMap<u64, (usize, u32)>,
    closed: Option<u64>,
    loss: Loss,
}

impl Blocks {
    fn add(&mut self, number: u64, index: u8, size: usize) {
        if Some(number) > self.closed {
            self.open.entry(number).or_insert((size, 0)).1 |= 1 << index;
        }
        self.close_down_to(OPEN_BLOCKS);
    }

    fn close_down_to(&mut self, open: usize) {
        while self.open.len() > open
            && let Some((number, (size, heard))) = self.open.pop_first()
        {
            // The first block may have begun before we listened.
            let Some(previous) = self.closed.replace(number) else { continue };
            // Blocks that vanished whole are taken to be like the next.
            let sent = (number - previous) * size as u64;
            self.loss.sent += sent;
            self.loss.lost += sent.saturating_sub(heard.count_ones().into());
        }
    }

    /// The last block may not have ended, and does not count.
    fn loss(&self) -> Loss {
        let mut blocks = self.clone();
        blocks.close_down_to(1);
        blocks.loss
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The loss if these datagrams come, counted through blocks of four.
    fn loss(datagrams: impl IntoIterator<Item = u64>) -> Loss {
        let mut blocks = Blocks::default();
        datagrams.into_iter().for_each(|n| blocks.add(n / 4, (n % 4) as u8, 4));
        blocks.loss()
    }

    #[test]
    fn joining_and_leaving_within_a_block_is_no_loss() {
        assert_eq!(loss(402..1002), Loss { sent: 596, lost: 0 });
    }

    #[test]
    fn reordering_and_duplicates_are_no_loss() {
        assert_eq!(loss((0..40).rev().chain(0..40)), Loss { sent: 32, lost: 0 });
    }

    #[test]
    fn lost_datagrams_and_whole_blocks_count() {
        let heard = (0..1000).filter(|n| *n != 9 && !(400..440).contains(n));
        assert_eq!(loss(heard), Loss { sent: 992, lost: 41 });
    }
}
