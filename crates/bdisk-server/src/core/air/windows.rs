//! The catch-up windows: the latest changes, aired among the pages for agents that have missed their reports.
//!
//! Each window holds the changes that fit its size, so it reaches back seconds in a busy database and hours in a quiet
//! one. All get the same part of the rate, and so the smallest, which has only the newest changes, comes round most often.

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_wire::air::{Changed, Message, Window};
use bdisk_wire::{Edge, Position, Time, Timestamp};

use super::lane::LaneQueue;
use crate::core::changes::{Change, LOG_BYTES};
use crate::core::database::Database;

/// The size of each window, and the least time between two of its turns.
const WINDOWS: [(usize, Duration); 4] = [
    (4 << 10, Duration::from_millis(250)),
    (32 << 10, Duration::from_millis(500)),
    (256 << 10, Duration::from_secs(1)),
    (LOG_BYTES, Duration::from_secs(2)),
];
/// Windows leave only with blocks of pages, so they make up for this much time between two.
const CATCH_UP: Duration = Duration::from_secs(1);
/// The most that a part takes beside its rows and the two keys of its range.
const PART_OVERHEAD_BYTES: usize = 40;
/// An answer to agents' requests also serves those that arrive this long after it began.
const ANSWER_TIME: Duration = Duration::from_millis(500);

/// One airing of a window, as the database stood when it began.
#[derive(Default)]
struct Turn {
    position: Position,
    since: Timestamp,
    /// Those that have yet to be aired, in key order.
    rows: VecDeque<Changed>,
    /// Where the next part begins, unless it is the first.
    cursor: Option<Edge>,
    began_at: Option<Time>,
    next_part_at: Time,
}

#[derive(Default)]
pub(super) struct Windows {
    turns: [Turn; WINDOWS.len()],
    /// The window that agents have asked for. While it is on the air, it has the rate of all the others.
    answer: Turn,
    /// The oldest seal among the requests that wait for the next answer.
    requested: Option<Timestamp>,
    pub(super) aired_bytes: u64,
}

impl Windows {
    /// Ends the turns under way, which another schedule may have no room for.
    pub(super) fn reschedule(&mut self) {
        *self = Self { aired_bytes: self.aired_bytes, ..Self::default() };
    }

    /// An agent asks for the changes after its seal. However many do, they share one answer.
    pub(super) fn request(&mut self, now: Time, database: &Database, since: Timestamp) {
        let is_answered = self.answer.since <= since && self.answer.began_within(now, ANSWER_TIME);
        if !is_answered && database.changes().reaches(since) {
            self.requested = Some(self.requested.map_or(since, |other| other.min(since)));
        }
    }

    /// Queues the parts that are due, until `queue` has this many shards. The database's rows are as of `position`.
    pub(super) fn fill(
        &mut self,
        now: Time,
        schedule: &Schedule,
        database: &mut Database,
        position: Position,
        queue: &mut LaneQueue,
        shards: usize,
    ) {
        database.expire_changes(now);
        if schedule.catch_up_percent == 0 {
            return;
        }
        self.begin_answer(now, database, position);
        (0..WINDOWS.len())
            .for_each(|index| self.begin_turn(now, index, schedule, database, position));
        while queue.packer.shards() < shards {
            let (turns, speed) = match self.answer.rows.is_empty() {
                true => (&mut self.turns[..], 1),
                false => (std::slice::from_mut(&mut self.answer), WINDOWS.len() as u32),
            };
            let due =
                turns.iter_mut().filter(|turn| !turn.rows.is_empty() && turn.next_part_at <= now);
            let Some(turn) = due.min_by_key(|turn| turn.next_part_at) else { break };
            queue.packer.close();
            let before = queue.packer.shards();
            let part = Message::Window(turn.cut(queue.packer.capacity())).encode();
            queue.push(&part, turn.position);
            queue.packer.close();
            self.aired_bytes += part.len() as u64;
            let time = air_time(schedule, queue.packer.shards() - before) / speed;
            turn.next_part_at = turn.next_part_at.max(now - CATCH_UP) + time;
        }
    }

    fn begin_answer(&mut self, now: Time, database: &Database, position: Position) {
        // It rests for as long as the last took, so that requests cannot starve the agents that only listen.
        let took =
            self.answer.began_at.map_or(Duration::ZERO, |at| self.answer.next_part_at.since(at));
        if !self.answer.rows.is_empty() || self.answer.began_within(now, ANSWER_TIME.max(2 * took))
        {
            return;
        }
        let log = database.changes();
        let Some(since) = self.requested.take().filter(|&since| log.reaches(since)) else { return };
        let mut changes = log.latest(usize::MAX);
        changes.retain(|change| change.version > since);
        self.answer.began_at = Some(now);
        if bytes(&changes) as u64 <= database.rows().bytes() / 2 {
            self.answer.begin(now, database, position, since, &changes);
        }
    }

    fn begin_turn(
        &mut self,
        now: Time,
        index: usize,
        schedule: &Schedule,
        database: &Database,
        position: Position,
    ) {
        let (turn, (size, period)) = (&mut self.turns[index], WINDOWS[index]);
        if !turn.rows.is_empty() || turn.began_within(now, period) {
            return;
        }
        turn.began_at = Some(now);
        let limit = useful_bytes(schedule, database.rows().bytes(), period);
        let smaller = index.checked_sub(1).map_or(0, |smaller| WINDOWS[smaller].0);
        if limit <= smaller {
            return;
        }
        let mut changes = database.changes().latest(size.min(limit));
        let Some(since) = changes.last().map(|oldest| oldest.newest_before) else { return };
        // An agent that the window serves has the others, such as the end of a commit that did not fit whole.
        changes.retain(|change| change.version > since);
        if bytes(&changes) > smaller {
            turn.begin(now, database, position, since, &changes);
        }
    }
}

impl Turn {
    fn began_within(&self, now: Time, time: Duration) -> bool {
        self.began_at.is_some_and(|at| now < at + time)
    }

    fn begin(
        &mut self,
        now: Time,
        database: &Database,
        position: Position,
        since: Timestamp,
        changes: &[Change],
    ) {
        let row = |&Change { ref key, version, .. }: &Change| Changed {
            key: key.clone(),
            version,
            value: database.rows().get(key).map(|row| row.value.clone()),
        };
        let mut rows: Vec<_> = changes.iter().map(row).collect();
        rows.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        (self.position, self.since, self.rows, self.cursor) = (position, since, rows.into(), None);
        self.next_part_at = self.next_part_at.max(now);
    }

    /// The next rows that fit a datagram, and at least one.
    fn cut(&mut self, capacity: usize) -> Window {
        let start = self.cursor.take().unwrap_or_else(Edge::start);
        let (mut rows, mut bytes) = (Vec::new(), PART_OVERHEAD_BYTES + start.bytes().len());
        while let Some(row) = self.rows.front() {
            bytes += bdisk_wire::encoded_len(row);
            let end_bytes = self.rows.get(1).map_or(0, |next| next.key.len());
            if bytes + end_bytes > capacity && !rows.is_empty() {
                break;
            }
            rows.extend(self.rows.pop_front());
        }
        self.cursor = self.rows.front().map(|next| Edge::Before(next.key.clone()));
        let range = start..self.cursor.clone().unwrap_or(Edge::End);
        Window { position: self.position, since: self.since, range, rows }
    }
}

fn bytes(changes: &[Change]) -> usize {
    changes.iter().map(|change| change.bytes).sum()
}

/// The largest window with this period that is any quicker than the cycle. Its part of the rate must air it in half one.
fn useful_bytes(schedule: &Schedule, database_bytes: u64, period: Duration) -> usize {
    let pages = Duration::from_secs_f64(8.0 * database_bytes as f64 / schedule.rate_bps as f64);
    let cycle = pages.max(schedule.min_cycle);
    let bytes = cycle.as_secs_f64() / 2.0 * window_rate_bps(schedule) / 8.0;
    if cycle > period { (bytes as usize).min(database_bytes as usize / 2) } else { 0 }
}

fn window_rate_bps(schedule: &Schedule) -> f64 {
    schedule.rate_bps as f64 * f64::from(schedule.catch_up_percent) / 100.0 / WINDOWS.len() as f64
}

/// How long one window's part of the rate takes for this many shards and their repair.
fn air_time(schedule: &Schedule, shards: usize) -> Duration {
    let repair = 1.0 + f64::from(schedule.redundancy_percent) / 100.0;
    let bits = (8 * shards * schedule.datagram_bytes) as f64 * repair;
    Duration::from_secs_f64(bits / window_rate_bps(schedule))
}
