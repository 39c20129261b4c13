//! Section 8 of Madria, Baseer, Kumar and Bhowmick: hosts that each run one transaction after another, with locks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bdisk_txn::{Case, NotAccepted, Options, Protocol, Settings, Validator, Wait};
use bdisk_wire::uplink::Lock;
use bdisk_wire::{CommitId, Time, Timestamp};
use fastrand::Rng;

use super::database::{Database, key, span};
use super::mvt_model::{OBJECTS, READ_TIME, Tally, WRITE_TIME, handoff, transaction, transmission};
use super::{Effort, Op, Table, speculative};
use crate::world::queue::Queue;

const ATTEMPTS: u32 = 2_000;

/// The parameters to try, in every combination.
#[derive(Clone, Debug)]
pub struct Grid {
    /// Multiprogramming levels: how many transactions are active.
    pub levels: Vec<usize>,
    /// Chances that an object is written.
    pub write_probabilities: Vec<f64>,
    /// Whether a write comes without a read.
    pub blind: bool,
    /// How many committed versions of an object may wait for termination.
    pub case: Case,
    /// Whether to run the speculative baseline too, which has no blind writes.
    pub speculative: bool,
}

impl Grid {
    /// Figures 8 to 12.
    pub fn reads_first() -> Self {
        Self {
            levels: vec![5, 15, 30, 60, 125],
            write_probabilities: vec![0.0, 0.25, 0.5, 0.75, 1.0],
            blind: false,
            case: Case::Several,
            speculative: false,
        }
    }

    /// Figures 13 to 18.
    pub fn blind() -> Self {
        Self { blind: true, write_probabilities: vec![0.25, 0.5, 0.75, 1.0], ..Self::reads_first() }
    }

    /// Figures 19 and 20, which allow two versions of an object.
    pub fn speculative() -> Self {
        let write_probabilities = vec![1.0];
        Self { write_probabilities, case: Case::One, speculative: true, ..Self::reads_first() }
    }
}

/// Runs MV-T over a grid.
pub fn run(grid: &Grid, effort: Effort) -> Table {
    let mut table = Table::new("mvt", None);
    for &write_probability in &grid.write_probabilities {
        for &level in &grid.levels {
            let mut add = |model: &str, run: &dyn Fn(Rng, u32) -> Tally| {
                let labels = vec![
                    ("model", model.into()),
                    ("blind", grid.blind.into()),
                    ("write_probability", write_probability.into()),
                    ("mpl", level.into()),
                ];
                table.add(labels, &effort.repeat(ATTEMPTS, |rng, n| run(rng, n).sample(level)));
            };
            add("mvt", &|rng, count| Cell::new(grid, write_probability, rng).run(level, count));
            if grid.speculative {
                add("speculative", &|rng, n| speculative::run(level, write_probability, rng, n));
            }
        }
    }
    table
}

#[derive(Clone, Copy)]
enum Step {
    Read(usize),
    Write(usize),
}

struct Attempt {
    ops: Vec<Op>,
    /// What is left to do, the next step last.
    steps: Vec<Step>,
    validator: Validator,
    /// The request of the next step, once it has had to wait.
    blocked: Option<Lock>,
}

impl Attempt {
    fn new(ops: Vec<Op>, blind: bool) -> Self {
        let steps = ops.iter().rev().flat_map(|op| {
            let read = (!blind || !op.writes).then_some(Step::Read(op.object));
            op.writes.then_some(Step::Write(op.object)).into_iter().chain(read)
        });
        let validator = Validator::new(Protocol::Mvt, Options::default());
        Self { steps: steps.collect(), ops, validator, blocked: None }
    }
}

struct Cell {
    blind: bool,
    write_probability: f64,
    rng: Rng,
    queue: Queue<Attempt>,
    database: Database,
    /// By blocker, each with its turn.
    waiting: BTreeMap<Timestamp, Vec<(Timestamp, Attempt)>>,
    /// With the time of the commit.
    unterminated: BTreeSet<(Timestamp, Time)>,
    tally: Tally,
}

impl Cell {
    fn new(grid: &Grid, write_probability: f64, rng: Rng) -> Self {
        let settings =
            Settings { case: grid.case, lock_timeout: Duration::MAX, ..Settings::default() };
        Self {
            blind: grid.blind,
            write_probability,
            rng,
            queue: Queue::new(Time(0)),
            database: Database::new(Protocol::Mvt, &settings, OBJECTS),
            waiting: BTreeMap::new(),
            unterminated: BTreeSet::new(),
            tally: Tally::default(),
        }
    }

    /// Counts attempts rather than commits, as under heavy contention hardly any commits.
    fn run(mut self, level: usize, attempts: u32) -> Tally {
        (0..level).for_each(|_| self.begin());
        while self.tally.commits + self.tally.aborts < attempts {
            let mut attempt = self.queue.pop(Time(u64::MAX)).expect("the oldest never waits");
            let now = self.queue.now();
            match self.step(&mut attempt) {
                Ok(Some(pause)) => self.queue.push(now + pause, attempt),
                Ok(None) => {
                    self.tally.commits += 1;
                    self.begin();
                }
                Err(NotAccepted::Blocked(Wait { blocker, turn })) => {
                    self.tally.blocks += 1;
                    self.waiting.entry(blocker).or_default().push((turn, attempt));
                }
                Err(NotAccepted::Rejected(_)) => {
                    self.tally.aborts += 1;
                    let again = Attempt::new(attempt.ops, self.blind);
                    self.queue.push(now + transmission(&mut self.rng), again);
                }
            }
            self.settle(now);
        }
        Tally { elapsed: self.queue.now().since(Time(0)), ..self.tally }
    }

    fn begin(&mut self) {
        let attempt = Attempt::new(transaction(&mut self.rng, self.write_probability), self.blind);
        self.queue.push(self.queue.now() + handoff(&mut self.rng), attempt);
    }

    /// Returns how long the step takes, or nothing if it was the commit.
    fn step(&mut self, attempt: &mut Attempt) -> Result<Option<Duration>, NotAccepted> {
        let Some(&step) = attempt.steps.last() else { return self.commit(attempt).map(|()| None) };
        let new_id = || CommitId(std::array::from_fn(|_| self.rng.u8(..)));
        let lock = attempt.blocked.take().or_else(|| match step {
            Step::Read(object) => attempt.validator.lock(Some(&span(object)), new_id),
            Step::Write(object) => {
                let noted = attempt.validator.write(&key(object), Timestamp::ZERO);
                noted.expect("only the server aborts a holder of locks");
                attempt.validator.lock(None, new_id)
            }
        });
        if let Some(lock) = lock {
            let answer = self.database.certifier.lock(self.queue.now(), &lock);
            attempt.validator.granted(answer.inspect_err(|_| attempt.blocked = Some(lock))?);
        }
        attempt.steps.pop();
        let work = if matches!(step, Step::Read(_)) { READ_TIME } else { WRITE_TIME };
        Ok(Some(work + transmission(&mut self.rng)))
    }

    fn commit(&mut self, attempt: &Attempt) -> Result<(), NotAccepted> {
        let now = self.queue.now();
        if let Some(holder) = attempt.validator.holder()
            && attempt.ops.iter().all(|op| !op.writes)
        {
            self.database.certifier.release(holder.id);
            return Ok(());
        }
        let request = attempt.validator.commit(self.database.position);
        let commit = self.database.commit(now, request, &attempt.ops)?;
        self.unterminated.insert((commit.timestamp, now));
        Ok(())
    }

    /// Terminates what the seal has passed, and wakes those whose blocker has gone.
    fn settle(&mut self, now: Time) {
        let seal = self.database.seal(now);
        while let Some(&(timestamp, committed)) = self.unterminated.first()
            && timestamp <= seal
        {
            self.unterminated.pop_first();
            self.tally.terminations += 1;
            self.tally.until_termination += now.since(committed);
        }
        while let Some(blocker) = self.database.certifier.poll_freed() {
            let mut freed = self.waiting.remove(&blocker).unwrap_or_default();
            freed.sort_by_key(|&(turn, _)| turn);
            freed.into_iter().for_each(|(_, attempt)| self.queue.push(now, attempt));
        }
    }
}
