//! One workload under every protocol, on the real server and agent cores.

use std::task::{Poll, ready};
use std::time::Duration;

use bdisk_agent_core::{Config, Error, Mode, TxnId};
use bdisk_schedule::Schedule;
use bdisk_txn::Protocol;
use bdisk_wire::{Blob, Time};
use fastrand::Rng;

use super::database::{key, span};
use super::{Effort, Op, Sample, Table, exponential, program, ratio};
use crate::world::{AgentId, Event, Link, START, Setup, World};

const TRANSACTIONS: u32 = 600;
const AGENTS: usize = 8;
const LENGTH: usize = 4;
const UPDATE_SHARE: f64 = 0.5;
const VALUE: [u8; 32] = [0; 32];
const MEAN_THOUGHT_US: u64 = 1_000;
const SYNC_TIME: Duration = Duration::from_millis(1);
/// Pages are not what is measured, and every datagram costs a signature.
const RATE_BPS: u64 = 20_000_000;
/// Time for the mirrors to load.
const WARM_UP: Duration = Duration::from_millis(200);

/// The parameters to try.
#[derive(Clone, Debug)]
pub struct Grid {
    /// Sizes of the database, at least 4. The fewer keys, the more conflicts.
    pub keys: Vec<usize>,
    /// Between an agent and the server, one way.
    pub latency: Duration,
}

impl Default for Grid {
    fn default() -> Self {
        Self { keys: vec![40, 400], latency: Duration::from_micros(500) }
    }
}

/// Runs every protocol over a grid.
pub fn run(grid: &Grid, effort: Effort) -> Table {
    let mut table = Table::new("compare", None);
    for &keys in &grid.keys {
        for protocol in Protocol::ALL {
            let labels = vec![("protocol", protocol.name().into()), ("keys", keys.into())];
            let run = |rng, count| Cell::new(protocol, keys, grid.latency, rng).run(count);
            table.add(labels, &effort.repeat(TRANSACTIONS, run));
        }
    }
    table
}

/// A transaction, from its first attempt to its commit.
struct Job {
    ops: Vec<Op>,
    is_update: bool,
    began: Time,
    attempt: Option<TxnId>,
    done: usize,
    awaits_input: bool,
}

impl Job {
    /// An update writes the first half of the keys that it reads.
    fn new(rng: &mut Rng, keys: usize, began: Time) -> Self {
        let is_update = rng.f64() < UPDATE_SHARE;
        let mut ops = program(rng, LENGTH, 0.0, |rng| rng.usize(..keys));
        ops[..LENGTH / 2].iter_mut().for_each(|op| op.writes = is_update);
        Self { ops, is_update, began, attempt: None, done: 0, awaits_input: false }
    }

    /// Does one operation, and says whether it was the commit.
    fn step(&mut self, world: &mut World<AgentId>, agent: AgentId) -> Poll<Result<bool, Error>> {
        let (core, now) = world.act(agent);
        let mode = if self.is_update { Mode::Update } else { Mode::Snapshot };
        let txn = *self.attempt.get_or_insert_with(|| core.handle_begin(mode));
        let outcome = match self.ops.get(self.done) {
            None => ready!(core.poll_commit(now, txn)).map(|_| true),
            Some(op) => ready!(core.poll_read(now, txn, &span(op.object))).map(|_| {
                if op.writes {
                    core.handle_write(txn, key(op.object), Some(VALUE[..].into()));
                }
                false
            }),
        };
        self.done += 1;
        if !matches!(outcome, Ok(false)) {
            core.handle_end(now, txn);
            (self.attempt, self.done) = (None, 0);
        }
        Poll::Ready(outcome)
    }
}

#[derive(Default)]
struct Tally {
    aborts: u32,
    /// Of each commit, in milliseconds.
    latencies: Vec<f64>,
}

impl Tally {
    fn per_commit(&self, total: impl Into<f64>) -> f64 {
        ratio(total, self.latencies.len() as f64)
    }

    fn mean_ms(&self) -> f64 {
        self.per_commit(self.latencies.iter().sum::<f64>())
    }

    fn p95_ms(&mut self) -> f64 {
        self.latencies.sort_by(f64::total_cmp);
        self.latencies.get(self.latencies.len() * 95 / 100).copied().unwrap_or(f64::NAN)
    }
}

struct Cell {
    keys: usize,
    rng: Rng,
    world: World<AgentId>,
    jobs: Vec<Job>,
    readers: Tally,
    updates: Tally,
}

impl Cell {
    fn new(protocol: Protocol, keys: usize, latency: Duration, mut rng: Rng) -> Self {
        let mut schedule = Schedule::default();
        (schedule.rate_bps, schedule.min_cycle) = (RATE_BPS, Duration::ZERO);
        schedule.catch_up_percent = 0;
        let mut world = World::new(Setup {
            seed: rng.u64(..),
            protocol,
            schedule,
            rows: (0..keys).map(|object| (key(object), VALUE[..].into())).collect(),
            sync_time: SYNC_TIME..SYNC_TIME,
            ..Setup::default()
        });
        for _ in 0..AGENTS {
            let mut config = Config::default();
            config.mirrors = vec![Blob::default()];
            let agent = world.add_agent(config, Link { latency, ..Link::default() });
            world.set_timer(START + WARM_UP, agent);
        }
        let jobs = (0..AGENTS).map(|_| Job::new(&mut rng, keys, START + WARM_UP)).collect();
        Self { keys, rng, world, jobs, readers: Tally::default(), updates: Tally::default() }
    }

    fn run(mut self, transactions: u32) -> Sample {
        while self.world.next(START + WARM_UP - Duration::from_micros(1)).is_some() {}
        let bytes_before = self.world.uplink_bytes();
        while self.readers.latencies.len() + self.updates.latencies.len() < transactions as usize {
            match self.world.next(Time(u64::MAX)) {
                Some(Event::Timer(agent)) => self.poll(agent),
                Some(Event::Input(agent)) if self.jobs[agent.0].awaits_input => self.poll(agent),
                _ => {}
            }
        }
        let seconds = self.world.now().since(START + WARM_UP).as_secs_f64();
        let bytes = (self.world.uplink_bytes() - bytes_before) as f64;
        vec![
            ("update_aborts", self.updates.per_commit(self.updates.aborts)),
            ("update_ms", self.updates.mean_ms()),
            ("update_p95_ms", self.updates.p95_ms()),
            ("uplink_bytes", self.updates.per_commit(bytes)),
            ("read_aborts", self.readers.per_commit(self.readers.aborts)),
            ("read_ms", self.readers.mean_ms()),
            ("commits_per_s", ratio(transactions, seconds)),
        ]
    }

    fn poll(&mut self, agent: AgentId) {
        let (now, job) = (self.world.now(), &mut self.jobs[agent.0]);
        let progress = job.step(&mut self.world, agent);
        job.awaits_input = progress.is_pending();
        let Poll::Ready(outcome) = progress else { return };
        let next = now + Duration::from_micros(exponential(&mut self.rng, MEAN_THOUGHT_US));
        let tally = if job.is_update { &mut self.updates } else { &mut self.readers };
        match outcome {
            Ok(false) => {}
            Ok(true) => {
                tally.latencies.push(now.since(job.began).as_secs_f64() * 1e3);
                *job = Job::new(&mut self.rng, self.keys, next);
            }
            Err(_) => tally.aborts += 1,
        }
        self.world.set_timer(next, agent);
    }
}
