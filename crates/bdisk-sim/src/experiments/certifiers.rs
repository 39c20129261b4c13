//! Section 4 of Hwang: requests that all read the database as it was when the broadcast interval began.

use std::time::{Duration, Instant};

use bdisk_txn::{Protocol, Settings};
use bdisk_wire::{Position, Time};
use fastrand::Rng;

use super::database::{Database, read_at};
use super::{Effort, Sample, Table, program, ratio};

const REQUESTS: u32 = 400;
const PAGES: usize = 4069;
const READS: usize = 6;

/// The parameters to try, in every combination.
#[derive(Clone, Debug)]
pub struct Grid {
    /// How many transactions the interval has committed: 20 to 300.
    pub committed: Vec<u64>,
    /// How many of the six pages that a transaction reads it also writes.
    pub writes: Vec<usize>,
}

/// Figures 6 to 8.
impl Default for Grid {
    fn default() -> Self {
        Self { committed: vec![200, 70], writes: (0..=READS).collect() }
    }
}

/// Runs the three certifiers over a grid.
pub fn run(grid: &Grid, effort: Effort) -> Table {
    let mut table = Table::new("certifiers", Some("committed"));
    for &committed in &grid.committed {
        for &writes in &grid.writes {
            for certifier in [Protocol::Sq, Protocol::Sg, Protocol::Hybrid] {
                let labels = vec![
                    ("certifier", certifier.name().into()),
                    ("writes", writes.into()),
                    ("committed", committed.into()),
                ];
                let run = |rng, requests| measure(certifier, committed, writes, rng, requests);
                table.add(labels, &effort.repeat(REQUESTS, run));
            }
        }
    }
    table
}

/// A real certifier keeps what it accepts, so it cannot be held at `committed`. This fills one interval after
/// another, and counts the requests that find it within 5% of that.
fn measure(certifier: Protocol, committed: u64, writes: usize, mut rng: Rng, least: u32) -> Sample {
    let settings = Settings { seal_lag: Duration::MAX, ..Settings::default() };
    let counted = committed - committed / 20..=committed + committed / 20;
    let (mut requests, mut aborts, mut spent) = (0, 0, Duration::ZERO);
    while requests < least {
        let mut database = Database::new(certifier, &settings, PAGES);
        while database.position.0 <= *counted.end() {
            let mut ops = program(&mut rng, READS, 0.0, |rng| rng.usize(..PAGES));
            ops.iter_mut().take(writes).for_each(|op| op.writes = true);
            let request = read_at(&ops, Position(0));
            let began = counted.contains(&database.position.0).then(Instant::now);
            let verdict = database.commit(Time(0), request, &ops);
            if let Some(began) = began {
                spent += began.elapsed();
                requests += 1;
                aborts += u32::from(verdict.is_err());
            }
        }
    }
    vec![
        ("abort_ratio", ratio(aborts, requests)),
        ("request_us", ratio(spent.as_secs_f64() * 1e6, requests)),
    ]
}
