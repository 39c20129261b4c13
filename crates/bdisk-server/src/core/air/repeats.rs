//! Recent reports, aired again at growing ages and when an agent asks.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use bdisk_wire::{Position, Time};

use super::lane::LaneQueue;

const LOG_BYTES: usize = 32 << 20;
const BOOKKEEPING_BYTES: usize = 80;
/// Reports are kept this long after their last repeat is due, for when that is late and for agents that ask.
const GRACE: Duration = Duration::from_secs(1);
/// The budget for requests. However many agents ask, a report goes out at most this many more times,
const GRANTS_PER_REPORT: u8 = 4;
/// and not while the answer to an earlier request may be on its way.
const GRANT_INTERVAL: Duration = Duration::from_millis(20);
const REPORTS_PER_REQUEST: usize = 1024;

struct Entry {
    message: Vec<u8>,
    /// The positions that the message leads from and to.
    covers: Range<Position>,
    aired_at: Time,
    grants: u8,
    next_grant: Time,
}

/// One of the ages at which reports are repeated.
struct Stage {
    age: Duration,
    /// The next entry that it repeats.
    next: u64,
}

pub(super) struct Repeats {
    /// Still in the report lane, each with the number of the shard in which it ends.
    unaired: VecDeque<(u64, Entry)>,
    log: VecDeque<Entry>,
    /// The number of the first entry of the log.
    first: u64,
    log_bytes: usize,
    stages: Vec<Stage>,
    requested: BTreeSet<u64>,
    pub(super) asked: u64,
    pub(super) granted: u64,
}

impl Repeats {
    pub(super) fn new(ages: &[Duration]) -> Self {
        let mut repeats = Self {
            unaired: VecDeque::new(),
            log: VecDeque::new(),
            first: 0,
            log_bytes: 0,
            stages: Vec::new(),
            requested: BTreeSet::new(),
            asked: 0,
            granted: 0,
        };
        repeats.set_ages(ages);
        repeats
    }

    pub(super) fn set_ages(&mut self, ages: &[Duration]) {
        self.stages = ages.iter().map(|&age| Stage { age, next: self.first }).collect();
    }

    /// Every report after this position is still to be aired or can be repeated.
    pub(super) fn kept_after(&self) -> Option<Position> {
        let oldest = self.log.front().or(self.unaired.front().map(|(_, entry)| entry))?;
        Some(oldest.covers.start)
    }

    pub(super) fn queue(&mut self, message: Vec<u8>, covers: Range<Position>, last_shard: u64) {
        let entry = Entry { message, covers, aired_at: Time(0), grants: 0, next_grant: Time(0) };
        self.unaired.push_back((last_shard, entry));
    }

    /// The report lane has sent this many shards. Ages count from here, since a report may have queued for long.
    pub(super) fn aired(&mut self, now: Time, shards: u64) {
        while self.unaired.front().is_some_and(|(last_shard, _)| *last_shard <= shards)
            && let Some((_, entry)) = self.unaired.pop_front()
        {
            self.log_bytes += entry.message.len() + BOOKKEEPING_BYTES;
            self.log.push_back(Entry { aired_at: now, ..entry });
        }
    }

    /// The report lane has dropped what it had queued, so that goes out as repeats at once.
    pub(super) fn repeat_unaired(&mut self, now: Time) {
        let first = self.first + self.log.len() as u64;
        self.requested.extend(first..first + self.unaired.len() as u64);
        self.aired(now, u64::MAX);
    }

    pub(super) fn expire(&mut self, now: Time) {
        let kept = self.stages.last().map_or(Duration::ZERO, |stage| latest(stage.age)) + GRACE;
        while let Some(oldest) = self.log.front()
            && (oldest.aired_at + kept <= now || self.log_bytes > LOG_BYTES)
        {
            self.log_bytes -= oldest.message.len() + BOOKKEEPING_BYTES;
            self.log.pop_front();
            self.requested.remove(&self.first);
            self.first += 1;
        }
        self.stages.iter_mut().for_each(|stage| stage.next = stage.next.max(self.first));
    }

    pub(super) fn request(&mut self, now: Time, after: Position, through: Position) {
        self.asked += 1;
        let start = self.log.partition_point(|entry| entry.covers.end <= after);
        let entries = (self.first + start as u64..).zip(self.log.range_mut(start..));
        for (number, entry) in entries.take(REPORTS_PER_REQUEST) {
            if entry.covers.start >= through {
                break;
            }
            if entry.grants < GRANTS_PER_REPORT
                && now >= entry.next_grant
                && self.requested.insert(number)
            {
                entry.grants += 1;
                entry.next_grant = now + GRANT_INTERVAL;
                self.granted += 1;
            }
        }
    }

    fn entry(&self, number: u64) -> Option<&Entry> {
        self.log.get((number - self.first) as usize)
    }

    pub(super) fn is_due(&self, now: Time) -> bool {
        !self.requested.is_empty() || self.next_repeat_at().is_some_and(|at| at <= now)
    }

    /// When the next repeat that nobody has asked for is due.
    pub(super) fn next_repeat_at(&self) -> Option<Time> {
        let due_at = |stage: &Stage| Some(self.entry(stage.next)?.aired_at + latest(stage.age));
        self.stages.iter().filter_map(due_at).min()
    }

    /// Queues what has come of age, youngest stage first, until there is enough for a block.
    pub(super) fn fill(&mut self, now: Time, queue: &mut LaneQueue, shards: usize) {
        for index in 0..self.stages.len() {
            let (age, later) = (self.stages[index].age, self.stages.get(index + 1).map(|s| s.age));
            while queue.packer.shards() < shards
                && let Some(entry) = self.entry(self.stages[index].next)
                && entry.aired_at + age <= now
            {
                // When repeats fall behind, one airing serves every stage that is overdue.
                if later.is_none_or(|later| now < entry.aired_at + later) {
                    queue.push(&entry.message, entry.covers.end);
                }
                self.stages[index].next += 1;
            }
        }
        while queue.packer.shards() < shards
            && let Some(entry) = self.requested.pop_first().and_then(|number| self.entry(number))
        {
            queue.push(&entry.message, entry.covers.end);
        }
    }
}

/// A repeat waits a little past its age for others to share its datagram and signature.
fn latest(age: Duration) -> Duration {
    age + age / 8
}
