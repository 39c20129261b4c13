//! What a swarm has done so far.

use std::fmt::{self, Display};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bdisk_agent::Agent;
use serde::Serialize;

/// One bug tends to cause thousands of violations.
const LOGGED_VIOLATIONS: u64 = 10;

/// What went wrong that the agents do not count themselves.
#[derive(Default)]
pub(crate) struct Faults {
    violations: AtomicU64,
    unavailable: AtomicU64,
}

impl Faults {
    /// The database has broken a promise.
    pub(crate) fn violation(&self, evidence: impl Display) {
        if self.violations.fetch_add(1, Relaxed) < LOGGED_VIOLATIONS {
            tracing::error!("violation: {evidence}");
        }
    }

    pub(super) fn more_violations(&self, count: u64) {
        self.violations.fetch_add(count, Relaxed);
    }

    pub(super) fn unavailable(&self) {
        self.unavailable.fetch_add(1, Relaxed);
    }
}

/// The sums over all agents. Scripts read these names: add, never rename.
#[derive(Clone, Default, Serialize)]
pub(crate) struct Tally {
    pub(crate) agents: usize,
    pub(crate) committed: u64,
    pub(crate) committed_locally: u64,
    pub(crate) aborted_early: u64,
    pub(crate) rejected: u64,
    pub(crate) violations: u64,
    pub(crate) unknown: u64,
    /// Transactions that failed as stale, or timed out.
    pub(crate) unavailable: u64,
    pub(crate) elapsed_ms: u64,
    pub(crate) stale_agents: usize,
    /// The age of the oldest replica.
    pub(crate) oldest_ms: u64,
    pub(crate) gaps: u64,
    pub(crate) reloads: u64,
    pub(crate) uplink_bytes: u64,
}

impl Tally {
    pub(super) fn of(agents: &[Agent], faults: &Faults, elapsed: Duration) -> Self {
        let mut tally = Self {
            agents: agents.len(),
            violations: faults.violations.load(Relaxed),
            unavailable: faults.unavailable.load(Relaxed),
            elapsed_ms: elapsed.as_millis() as u64,
            ..Self::default()
        };
        for stats in agents.iter().map(Agent::stats) {
            tally.committed += stats.committed;
            tally.committed_locally += stats.committed_locally;
            tally.aborted_early += stats.aborted_early;
            tally.rejected += stats.rejected;
            tally.unknown += stats.unknown;
            tally.stale_agents += usize::from(stats.stale);
            tally.oldest_ms = tally.oldest_ms.max(stats.age_ms.unwrap_or(0));
            tally.gaps += stats.gaps;
            tally.reloads += stats.reloads;
            tally.uplink_bytes += stats.uplink_bytes;
        }
        tally
    }

    pub(crate) fn elapsed(&self) -> Duration {
        Duration::from_millis(self.elapsed_ms)
    }

    /// Fails if there was a violation.
    pub(crate) fn verdict(&self) -> anyhow::Result<()> {
        anyhow::ensure!(self.violations == 0, "violations found: {}", self.violations);
        Ok(())
    }
}

impl Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} committed, {} locally, {} aborted early, {} rejected",
            grouped(self.committed),
            grouped(self.committed_locally),
            grouped(self.aborted_early),
            grouped(self.rejected),
        )?;
        let troubles = [
            (self.unknown, "unknown"),
            (self.unavailable, "unavailable"),
            (self.stale_agents as u64, "agents stale"),
            (self.violations, "violations"),
        ];
        let mut troubles = troubles.into_iter().filter(|&(count, _)| count > 0);
        troubles.try_for_each(|(count, what)| write!(f, ", {} {what}", grouped(count)))
    }
}

/// `1,234,567`.
pub(crate) fn grouped(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}
