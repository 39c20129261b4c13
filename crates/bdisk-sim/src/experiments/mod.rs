//! The experiments of the papers, and one workload under all protocols. `docs/internals/experiments.md` has the
//! results.
//!
//! The papers' models drive a protocol's certifier and validator directly. [`compare`] runs the whole product.

pub mod certifiers;
mod chart;
pub mod compare;
mod database;
pub mod dependency;
pub mod mvt;
mod mvt_model;
pub mod pvto;
mod speculative;
mod table;

use fastrand::Rng;

pub use self::chart::Chart;
pub use self::table::{Estimate, Row, Table};

/// How much is simulated for each row.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// Independent runs. A confidence interval takes two or more.
    pub runs: u32,
    /// Transactions in a run, if not the experiment's own number.
    pub transactions: Option<u32>,
    /// The source of all randomness.
    pub seed: u64,
}

impl Default for Effort {
    fn default() -> Self {
        Self { runs: 5, transactions: None, seed: 0 }
    }
}

impl Effort {
    /// Every row gets the same seeds, so that rows differ by their parameters more than by chance.
    fn repeat<T>(self, transactions: u32, mut run: impl FnMut(Rng, u32) -> T) -> Vec<T> {
        let mut seeds = Rng::with_seed(self.seed);
        let transactions = self.transactions.unwrap_or(transactions);
        (0..self.runs).map(|_| run(seeds.fork(), transactions)).collect()
    }
}

/// What one run measured, by name.
type Sample = Vec<(&'static str, f64)>;

/// A step of a transaction. It reads the object and may then write it, unless a model says otherwise.
#[derive(Clone, Copy)]
struct Op {
    object: usize,
    writes: bool,
}

/// Steps on `length` different objects.
fn program(
    rng: &mut Rng,
    length: usize,
    write_probability: f64,
    mut choose: impl FnMut(&mut Rng) -> usize,
) -> Vec<Op> {
    let mut ops: Vec<Op> = Vec::with_capacity(length);
    while ops.len() < length {
        let object = choose(rng);
        if ops.iter().all(|op| op.object != object) {
            ops.push(Op { object, writes: rng.f64() < write_probability });
        }
    }
    ops
}

fn exponential(rng: &mut Rng, mean: u64) -> u64 {
    (-(1.0 - rng.f64()).ln() * mean as f64) as u64
}

/// Not finite if there is nothing to divide by, which a table shows as missing.
fn ratio(part: impl Into<f64>, whole: impl Into<f64>) -> f64 {
    part.into() / whole.into()
}
