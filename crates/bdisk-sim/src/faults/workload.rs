//! What the transactions of a seed do. Keys are few, so that transactions meet.

use std::time::Duration;

use bdisk_agent_core::Mode;
use bdisk_txn::Level;
use bdisk_wire::{Blob, Span, limits};
use fastrand::Rng;

use super::plan::{LISTS, PREFIXES, ms, pick};
use crate::world::{duration_in, happens};

/// Keys under this prefix are lists, and are only appended to.
#[derive(Clone, Debug)]
pub(super) enum Step {
    Sync,
    Read(Span),
    /// Reads a list and writes it back, one element longer.
    Append(Blob),
    /// Writes a value of about this length.
    Put(Blob, usize),
    Delete(Blob),
    Mark,
    /// Reads a key in a snapshot of its own, as a Redis client does after WATCH.
    ReadAside(Blob),
    /// Since the last mark.
    RequireUnchanged(Blob),
    Think(Duration),
    Commit,
}

pub(super) struct Program {
    pub(super) mode: Mode,
    pub(super) steps: Vec<Step>,
}

impl Program {
    /// What an application does after an unknown outcome.
    pub(super) fn find_out(key: Blob) -> Self {
        Self {
            mode: Mode::Snapshot,
            steps: vec![Step::Sync, Step::Read(Span::Key(key)), Step::Commit],
        }
    }
}

pub(super) struct Workload {
    keys: usize,
    resting_keys: usize,
    long_keys: bool,
    large_values: f64,
    longest_idle: Duration,
}

impl Workload {
    pub(super) fn new(rng: &mut Rng) -> Self {
        Self {
            keys: rng.usize(2..=6),
            resting_keys: pick(rng, [1, 10, 60]),
            long_keys: happens(rng, 0.1),
            large_values: pick(rng, [0.0, 0.0, 0.15]),
            longest_idle: ms(pick(rng, [60, 200])),
        }
    }

    /// Adds keys at rest, so that the changes are a small part of the database.
    pub(super) fn enlarge(&mut self) {
        self.resting_keys += 120;
    }

    pub(super) fn rows(&self) -> Vec<(Blob, Blob)> {
        let row = |n| (self.key(PREFIXES[2], n), format!("{n:40}").as_str().into());
        (0..self.resting_keys).map(row).collect()
    }

    pub(super) fn idle(&self, rng: &mut Rng) -> Duration {
        duration_in(rng, Duration::ZERO..self.longest_idle)
    }

    fn key(&self, prefix: &str, number: usize) -> Blob {
        let mut key = format!("{prefix}{number}").into_bytes();
        if self.long_keys && prefix != LISTS && number == 1 {
            key.resize(limits::KEY_BYTES, 0xff);
        }
        key.into()
    }

    fn list(&self, rng: &mut Rng) -> Blob {
        self.key(LISTS, rng.usize(..self.keys))
    }

    fn cell(&self, rng: &mut Rng) -> Blob {
        match rng.u8(..6) {
            0 => self.key(PREFIXES[2], rng.usize(..self.resting_keys)),
            _ => self.key(PREFIXES[1], rng.usize(..self.keys)),
        }
    }

    fn read(&self, rng: &mut Rng) -> Step {
        Step::Read(match rng.u8(..10) {
            0..=5 => Span::Key(self.list(rng)),
            6 | 7 => Span::Key(self.cell(rng)),
            _ => Span::Prefix(pick(rng, [LISTS, "map/", "map/", "map/1", "rest/1", ""]).into()),
        })
    }

    fn write(&self, rng: &mut Rng) -> Step {
        match rng.u8(..11) {
            0..=5 => Step::Append(self.list(rng)),
            // One size needs pieces, and the other also travels behind its report.
            6..=8 if happens(rng, self.large_values) => {
                Step::Put(self.cell(rng), pick(rng, [1500, 8300]))
            }
            6..=8 => Step::Put(self.cell(rng), 0),
            _ => Step::Delete(self.cell(rng)),
        }
    }

    /// A slow client only reads, and thinks for long enough to span a gap.
    pub(super) fn program(&self, rng: &mut Rng, may_write: bool, is_slow: bool) -> Program {
        let is_writer = may_write && happens(rng, if is_slow { 0.2 } else { 0.7 });
        let latest = Mode::Latest(Level::Serializable);
        let reader = pick(rng, [Mode::Update, latest, Mode::Snapshot, Mode::Snapshot]);
        let mode = if is_writer { Mode::Update } else { reader };
        let longest_thought = if is_slow { ms(1500) } else { ms(pick(rng, [0, 30, 120])) };
        let mut steps = Vec::new();
        if may_write && happens(rng, 0.05) {
            steps.push(Step::Sync);
        }
        if is_writer && happens(rng, 0.25) {
            let key = if rng.bool() { self.list(rng) } else { self.cell(rng) };
            steps.extend([Step::Mark, Step::ReadAside(key.clone()), Step::RequireUnchanged(key)]);
        }
        for index in 0..rng.usize(1..=3) + usize::from(is_slow) {
            if index > 0 || !is_slow {
                steps.push(Step::Think(duration_in(rng, Duration::ZERO..longest_thought)));
            }
            steps.push(if is_writer && rng.bool() { self.write(rng) } else { self.read(rng) });
        }
        if is_writer {
            steps.push(self.write(rng));
            steps.push(Step::Think(duration_in(rng, Duration::ZERO..longest_thought / 2)));
        }
        steps.push(Step::Commit);
        Program { mode, steps }
    }

    /// What must succeed once all is healed.
    pub(super) fn probe(&self, rng: &mut Rng, may_write: bool) -> Program {
        match may_write {
            true => Program {
                mode: Mode::Update,
                steps: vec![Step::Put(self.cell(rng), 0), Step::Commit],
            },
            false => Program { mode: Mode::Snapshot, steps: vec![self.read(rng), Step::Commit] },
        }
    }
}
