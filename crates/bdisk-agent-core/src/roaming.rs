//! Which cell to listen and talk to, where there are several.
//!
//! Positions, timestamps and seals belong to the database, so the replica and running transactions go on across a
//! move: to them it is a gap like any other. Runs and clocks belong to a cell, and are kept for each.
//!
//! An agent that is badly served listens to the other cells too, and moves once it hears one that does better.

use std::time::Duration;

use bdisk_wire::Time;
use bdisk_wire::air::Message;
use bdisk_wire::block::{Header, Lane, Shard, Unpacker};

use crate::clock::ServerClock;
use crate::context::Context;
use crate::runs::Runs;
use crate::{Config, Core, LogEvent};

/// Five heartbeats of the default schedule.
const SILENCE: Duration = Duration::from_millis(500);
/// How long a cell has to prove itself, and how long its uplink may fail. A change of leader takes less.
const TRIAL_TIME: Duration = Duration::from_secs(1);
/// Failures of the uplink that are further apart are unrelated. A try at a host that is gone takes 10 s.
const FAILURE_MEMORY: Duration = Duration::from_secs(15);
/// How many blocks another cell must air while the agent's own is silent. It may just have a slow heartbeat.
const BLOCKS_TO_OUTDO_SILENCE: u64 = 3;

/// What is remembered of a cell, so that a recording of it does not pass for live after a return.
#[derive(Clone, Default)]
struct CellState {
    runs: Runs,
    clock: ServerClock,
    /// The cell's first block of reports in a silence of the agent's own cell, and when that silence began.
    first_block: Option<(u64, Time)>,
}

pub(crate) struct Roaming {
    cell: usize,
    /// The cell whose clock is in use. It is the previous one until the new one is heard.
    clock_cell: usize,
    cells: Vec<CellState>,
    pub(crate) heard_at: Time,
    stay_until: Time,
    /// The first and the last failure of the uplink since it last led to a leader.
    failures: Option<(Time, Time)>,
}

impl Roaming {
    pub(crate) fn new(now: Time, config: &Config) -> Self {
        let cells = config.cells.max(1);
        Self {
            cell: config.first_cell % cells,
            clock_cell: config.first_cell % cells,
            cells: vec![CellState::default(); cells],
            heard_at: now,
            stay_until: now,
            failures: None,
        }
    }

    pub(crate) fn reached_leader(&mut self) {
        self.failures = None;
    }
}

impl Core {
    /// The cell that the agent listens and talks to.
    pub fn cell(&self) -> usize {
        self.roaming.cell
    }

    /// Moves to the cell that a shard came from, if that shows it to serve better. Returns whether it did.
    pub(crate) fn move_if_better(&mut self, now: Time, cell: usize, shard: &Shard) -> bool {
        let is_better = self.is_searching(now)
            && self.does_better(now, cell, shard)
            && (self.is_failing(now) || self.outdoes_silence(cell, &shard.header));
        if is_better {
            self.move_to(now, cell);
            self.roaming.stay_until = now + TRIAL_TIME;
        }
        is_better
    }

    /// Whether the agent listens to the other cells too.
    pub(crate) fn is_searching(&self, now: Time) -> bool {
        self.roaming.cells.len() > 1
            && now >= self.roaming.stay_until
            && (self.is_silent(now) || self.is_failing(now))
    }

    fn is_failing(&self, now: Time) -> bool {
        // A frozen copy grows old however well the cell serves.
        let Context { feed, clock, started, .. } = &self.context;
        let received = feed.received().filter(|_| feed.is_frozen());
        let age = received.map(|stamp| clock.age(now, stamp.time)).or_else(|| self.age(now));
        let waited = age.unwrap_or(now.since(*started));
        let lasts = |(first, last)| first + TRIAL_TIME <= last && now < last + FAILURE_MEMORY;
        waited > self.tolerated_age() || self.roaming.failures.is_some_and(lasts)
    }

    fn outdoes_silence(&mut self, cell: usize, header: &Header) -> bool {
        let Roaming { cells, heard_at, .. } = &mut self.roaming;
        let first_block = &mut cells[cell].first_block;
        first_block.take_if(|(number, silence)| silence != heard_at || *number > header.number);
        let (first, _) = *first_block.get_or_insert((header.number, *heard_at));
        header.number - first + 1 >= BLOCKS_TO_OUTDO_SILENCE
    }

    fn is_silent(&self, now: Time) -> bool {
        now.since(self.roaming.heard_at) > SILENCE.min(self.tolerated_age())
    }

    /// Half of what reads allow, so that a move comes before they fail.
    fn tolerated_age(&self) -> Duration {
        self.context.config.max_age.or(Config::default().max_age).unwrap_or_default() / 2
    }

    /// Whether a shard shows that its cell is further than the replica, or in step with the database.
    fn does_better(&self, now: Time, cell: usize, shard: &Shard) -> bool {
        let header = &shard.header;
        let runs = &self.roaming.cells[cell].runs;
        let is_replayed = self.history.is_past(header.epoch)
            || !(runs.is_newest(header.into()) || runs.is_after_all(header.sent_at))
            || self.lags_too_far(now, header);
        if header.lane != Lane::Reports || is_replayed {
            return false;
        }
        let mut messages = Vec::new();
        _ = Unpacker::default().push(shard, &mut messages);
        let is_in_step = |message: &Message| {
            matches!(message, Message::Report(report)
                if header.sent_at.since(report.stamp.time) < self.tolerated_age() / 2)
        };
        self.context.feed.received().is_none_or(|stamp| stamp.position < header.position)
            || messages.iter().any(is_in_step)
    }

    /// An agent that hears no cell tries their uplinks in turn: some work needs no broadcast.
    pub(crate) fn uplink_failed(&mut self, now: Time) {
        let related = self.roaming.failures.filter(|&(_, last)| now < last + FAILURE_MEMORY);
        self.roaming.failures = Some((related.map_or(now, |(first, _)| first), now));
        if self.is_searching(now) && self.is_silent(now) {
            self.move_to(now, (self.cell() + 1) % self.roaming.cells.len());
        }
    }

    fn move_to(&mut self, now: Time, cell: usize) {
        let left = std::mem::replace(&mut self.roaming.cell, cell);
        let cells = &mut self.roaming.cells;
        cells[left].runs = std::mem::replace(&mut self.runs, cells[cell].runs.clone());
        self.roaming.failures = None;
        self.stats.moves += 1;
        self.log(LogEvent::Moved { from: left, to: cell });
        self.forget_broadcast();
        self.context.moved_with = self.context.feed.received_position();
        self.context.uplink.disconnected(None);
        // Runs of different cells do not tell whether the leader is the same.
        self.restart_validators();
        self.doubt_history(now);
    }

    /// The cell is heard. If that is new, or its run is, ages go on by another clock.
    pub(crate) fn switch_clock(&mut self, now: Time, is_new_run: bool, server_time: Time) {
        let Roaming { cell, clock_cell, cells, .. } = &mut self.roaming;
        if cell == clock_cell && !is_new_run {
            return;
        }
        let (left, old) = (std::mem::replace(clock_cell, *cell), self.context.clock.clone());
        cells[left].clock = old.clone();
        let clock = &mut self.context.clock;
        *clock =
            if is_new_run { cells[*cell].clock.for_next_run() } else { cells[*cell].clock.clone() };
        clock.observe(now, server_time);
        let lead_us = clock.lead_over(now, &old);
        self.shift_time(lead_us);
    }

    pub(crate) fn shift_time(&mut self, lead_us: i64) {
        self.context.feed.shift_time(lead_us);
        self.txns.values_mut().for_each(|txn| txn.shift_time(lead_us));
        self.watchers.values_mut().for_each(|watcher| watcher.shift_time(lead_us));
    }
}
