//! Section 7 of Lee, Lam, Son and Chan: one client on a flat broadcast, against the server's own transactions.
//!
//! Times are in bit-times. A cycle begins with a report, and airs the database as of that report.

use std::time::Duration;

use bdisk_txn::{Dating, Doomed, Options, Protocol, Provenance, Settings, Validator};
use bdisk_wire::air::ReportedCommit;
use bdisk_wire::{Position, Time, Timestamp};
use fastrand::Rng;

use super::database::{Database, key, newest, object, read_at, span};
use super::{Effort, Op, Sample, Table, exponential, program, ratio};

const TRANSACTIONS: u32 = 800;
const OBJECT_BITS: u64 = 8_000;
const CLIENT_LENGTH: usize = 4;
const SERVER_LENGTH: usize = 8;
const READ_ONLY_SHARE: f64 = 0.7;
const CLIENT_WRITE_PROBABILITY: f64 = 0.5;
const OPERATION_DELAY: u64 = 65_536;
const TRANSACTION_DELAY: u64 = 131_072;
/// The paper's 64 kbit/s, which makes the delay between operations a second.
const SECOND: f64 = 65_536.0;
/// The paper has no seal. This one trails by more cycles than an attempt lasts, and only bounds the work.
const SEAL_LAG_CYCLES: u64 = 8;

/// The parameters to try, in every combination.
#[derive(Clone, Debug)]
pub struct Grid {
    /// Mean bit-times between the server's transactions.
    pub server_gaps: Vec<u64>,
    /// Chances that an operation of the server writes.
    pub write_probabilities: Vec<f64>,
    /// Sizes of the database, at least 8.
    pub objects: Vec<usize>,
    /// Where the server dates a commit.
    pub dating: Dating,
}

impl Grid {
    /// Table 1 at its highest load.
    pub fn baseline() -> Self {
        Self {
            server_gaps: vec![250_000],
            write_probabilities: vec![0.5],
            objects: vec![300],
            dating: Dating::Sparse,
        }
    }

    /// Figures 3 to 16.
    pub fn load() -> Self {
        Self { server_gaps: vec![2_000_000, 1_000_000, 500_000, 250_000], ..Self::baseline() }
    }

    /// Figures 17 and 18.
    pub fn writes() -> Self {
        Self { write_probabilities: vec![0.1, 0.3, 0.5, 0.7], ..Self::baseline() }
    }

    /// Figures 19 to 22.
    pub fn size() -> Self {
        Self { objects: vec![100, 300, 500], ..Self::baseline() }
    }
}

/// Runs the four protocols over a grid.
pub fn run(grid: &Grid, effort: Effort) -> Table {
    let mut table = Table::new("pvto", Some("kind"));
    for &server_gap in &grid.server_gaps {
        for &write_probability in &grid.write_probabilities {
            for &objects in &grid.objects {
                for protocol in [Protocol::Occ, Protocol::Pv, Protocol::To, Protocol::Pvto] {
                    let model = Model { protocol, server_gap, write_probability, objects };
                    model.measure(grid.dating, effort, &mut table);
                }
            }
        }
    }
    table
}

#[derive(Clone, Copy)]
struct Model {
    protocol: Protocol,
    server_gap: u64,
    write_probability: f64,
    objects: usize,
}

impl Model {
    fn cycle(self) -> u64 {
        self.objects as u64 * OBJECT_BITS
    }

    fn measure(self, dating: Dating, effort: Effort, table: &mut Table) {
        let runs =
            effort.repeat(TRANSACTIONS, |rng, count| Cell::new(self, dating, rng).run(count));
        let (readers, updates): (Vec<_>, Vec<_>) = runs.into_iter().unzip();
        for (kind, runs) in [("read-only", readers), ("update", updates)] {
            let labels = vec![
                ("protocol", self.protocol.name().into()),
                ("server_gap", self.server_gap.into()),
                ("write_probability", self.write_probability.into()),
                ("objects", self.objects.into()),
                ("kind", kind.into()),
            ];
            table.add(labels, &runs);
        }
    }
}

#[derive(Default)]
struct Tally {
    commits: u32,
    early_aborts: u32,
    rejections: u32,
    misses: u32,
    response: u64,
}

impl Tally {
    fn sample(&self, elapsed: u64) -> Sample {
        vec![
            ("restarts", ratio(self.early_aborts + self.rejections, self.commits)),
            ("miss_rate", ratio(self.misses, self.commits)),
            ("early_aborts", ratio(self.early_aborts, self.commits)),
            ("response_s", ratio(self.response as f64 / SECOND, self.commits)),
            ("commits_per_hour", ratio(self.commits, elapsed as f64 / SECOND / 3600.0)),
        ]
    }
}

struct Cell {
    model: Model,
    server_rng: Rng,
    client_rng: Rng,
    now: u64,
    next_arrival: u64,
    next_report: u64,
    database: Database,
    unreported: Vec<ReportedCommit>,
    /// The versions, the position and the seal as of the last report.
    aired: Vec<Timestamp>,
    position: Position,
    seal: Timestamp,
}

impl Cell {
    fn new(model: Model, dating: Dating, mut rng: Rng) -> Self {
        let seal_lag = Duration::from_micros(SEAL_LAG_CYCLES * model.cycle());
        let settings = Settings { seal_lag, dating, ..Settings::default() };
        Self {
            model,
            server_rng: rng.fork(),
            client_rng: rng,
            now: 0,
            next_arrival: 0,
            next_report: model.cycle(),
            database: Database::new(model.protocol, &settings, model.objects),
            unreported: Vec::new(),
            aired: vec![Timestamp::ZERO; model.objects],
            position: Position(0),
            seal: Timestamp::ZERO,
        }
    }

    /// Measures read-only transactions and updates.
    fn run(mut self, transactions: u32) -> (Sample, Sample) {
        let (mut readers, mut updates) = (Tally::default(), Tally::default());
        let predicted = CLIENT_LENGTH as u64 * (OPERATION_DELAY + self.model.cycle() / 2);
        let mut rng = self.client_rng.fork();
        for _ in 0..transactions {
            self.idle_until(self.now + exponential(&mut rng, TRANSACTION_DELAY));
            let (tally, writes) = match rng.f64() < READ_ONLY_SHARE {
                true => (&mut readers, 0.0),
                false => (&mut updates, CLIENT_WRITE_PROBABILITY),
            };
            let ops = program(&mut rng, CLIENT_LENGTH, writes, |r| r.usize(..self.model.objects));
            let (began, slack) = (self.now, 2.0 + 6.0 * rng.f64());
            let response = self.run_to_commit(&ops, tally) - began;
            tally.commits += 1;
            tally.response += response;
            tally.misses += u32::from(response as f64 > slack * predicted as f64);
        }
        (readers.sample(self.now), updates.sample(self.now))
    }

    /// Returns when the server accepted it. The client hears each verdict in the report that follows.
    fn run_to_commit(&mut self, ops: &[Op], tally: &mut Tally) -> u64 {
        loop {
            let Ok(txn) = self.execute(ops) else {
                tally.early_aborts += 1;
                continue;
            };
            let sent = self.now;
            let verdict = self.database.commit(Time(sent), txn.commit(self.position), ops);
            let is_accepted = verdict.map(|commit| self.unreported.push(commit)).is_ok();
            self.idle_until(self.next_report);
            if is_accepted {
                return sent;
            }
            tally.rejections += 1;
        }
    }

    fn execute(&mut self, ops: &[Op]) -> Result<Validator, Doomed> {
        let mut txn = Validator::new(self.model.protocol, Options::default());
        let cycle = self.model.cycle();
        for op in ops {
            let ready = self.now + exponential(&mut self.client_rng, OPERATION_DELAY);
            let to_slot = (op.object as u64 * OBJECT_BITS + cycle - ready % cycle) % cycle;
            let last_bit = ready + to_slot + OBJECT_BITS - 1;
            while self.next_report <= last_bit {
                self.report(|commit, before| txn.observe(commit, before));
                txn.check(self.seal)?;
            }
            self.serve_until(last_bit);
            txn.read(&span(op.object), newest(self.aired[op.object]), Provenance::default())?;
            if op.writes {
                txn.write(&key(op.object), self.seal)?;
            }
            txn.check(self.seal)?;
        }
        Ok(txn)
    }

    fn idle_until(&mut self, time: u64) {
        while self.next_report <= time {
            self.report(|_, _| ());
        }
        self.serve_until(time);
    }

    /// Goes on to the next report, and tells of each commit in it with the position before.
    fn report(&mut self, mut tell: impl FnMut(&ReportedCommit, Position)) {
        self.serve_until(self.next_report);
        self.next_report += self.model.cycle();
        for commit in self.unreported.drain(..) {
            tell(&commit, self.position);
            self.position = self.position.next();
            commit.writes.iter().for_each(|w| self.aired[object(&w.key)] = commit.timestamp);
        }
        self.seal = self.database.seal(Time(self.now));
    }

    /// The server's transactions take no time, so they read what is current.
    fn serve_until(&mut self, time: u64) {
        let Model { objects, write_probability, server_gap, .. } = self.model;
        while self.next_arrival <= time {
            let rng = &mut self.server_rng;
            let ops = program(rng, SERVER_LENGTH, write_probability, |rng| rng.usize(..objects));
            let request = read_at(&ops, self.database.position);
            let verdict = self.database.commit(Time(self.next_arrival), request, &ops);
            self.unreported.push(verdict.expect("what read only current versions has a place"));
            self.next_arrival += exponential(rng, server_gap);
        }
        self.now = time;
    }
}
