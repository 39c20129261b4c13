//! `bdisk sim faults`: a seed chooses cells, a workload and what goes wrong; then all is healed and must converge.

mod checks;
mod client;
mod load;
mod offline;
mod plan;
mod run;
mod saving;
mod workload;

use std::fmt;
use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;

use bdisk_txn::Protocol;
use serde::Serialize;

/// What happened in one seed, or in many.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// Virtual time.
    pub virtual_ms: u64,
    /// Datagrams aired.
    pub datagrams: u64,
    /// Transactions that the server accepted.
    pub committed: u64,
    /// Read-only transactions that committed at an agent.
    pub committed_locally: u64,
    /// Transactions that were told that nothing was committed.
    pub failed: u64,
    /// Transactions whose outcome was unknown.
    pub unknown: u64,
    /// Commits that were dated before an earlier one.
    pub dated_back: u64,
    /// Commits that were sent again and answered from their receipt.
    pub duplicates: u64,
    /// Times that a replica was loaded anew.
    pub reloads: u64,
    /// Times that a replica got past lost reports from a catch-up window.
    pub catch_ups: u64,
    /// Change sets that watches told.
    pub watch_events: u64,
    /// Times that an agent moved to another cell.
    pub moves: u64,
    /// Terms that followed another.
    pub changes_of_leader: u64,
    /// Offline transactions that committed.
    pub offline_committed: u64,
    /// Offline transactions that the server refused.
    pub offline_refused: u64,
    /// Steps that the server ran again.
    pub steps_rerun: u64,
    /// Leases that offline agents were told they hold.
    pub leases: u64,
}

impl Tally {
    /// Adds another to this one.
    pub fn add(&mut self, other: &Self) {
        self.virtual_ms += other.virtual_ms;
        self.datagrams += other.datagrams;
        self.committed += other.committed;
        self.committed_locally += other.committed_locally;
        self.failed += other.failed;
        self.unknown += other.unknown;
        self.dated_back += other.dated_back;
        self.duplicates += other.duplicates;
        self.reloads += other.reloads;
        self.catch_ups += other.catch_ups;
        self.watch_events += other.watch_events;
        self.moves += other.moves;
        self.changes_of_leader += other.changes_of_leader;
        self.offline_committed += other.offline_committed;
        self.offline_refused += other.offline_refused;
        self.steps_rerun += other.steps_rerun;
        self.leases += other.leases;
    }
}

/// A seed that broke a promise, or panicked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Failure {
    /// The seed that repeats it.
    pub seed: u64,
    /// What went wrong.
    pub violation: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {}: {}", self.seed, self.violation)
    }
}

impl std::error::Error for Failure {}

/// Runs one seed. The same build gives the same result every time.
pub fn run(protocol: Protocol, seed: u64) -> Result<Tally, Failure> {
    let result = catch_unwind(|| match seed % 50 {
        49 => load::run(protocol, seed),
        _ => run::Run::new(protocol, seed).finish(),
    })
    .unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or(panic.downcast_ref::<&str>().copied());
        Err(format!("panic: {}", message.unwrap_or("no message")))
    });
    result.map_err(|violation| Failure { seed, violation })
}

/// Runs seeds on every core, and hands over each result as it comes. An error from `take` ends the sweep.
pub fn sweep<E>(
    protocol: Protocol,
    seeds: Range<u64>,
    take: impl FnMut(Result<Tally, Failure>) -> Result<(), E>,
) -> Result<(), E> {
    let next = &AtomicU64::new(seeds.start);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        let (sender, results) = mpsc::sync_channel(threads);
        for sender in vec![sender; threads] {
            scope.spawn(move || {
                while let seed = next.fetch_add(1, Relaxed)
                    && seed < seeds.end
                    && sender.send(run(protocol, seed)).is_ok()
                {}
            });
        }
        results.into_iter().try_for_each(take)
    })
}
