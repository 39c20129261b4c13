//! How busy the agents of a swarm are.
//!
//! Real agents have a host each. Here one process applies every commit once for each agent, so the swarm as a
//! whole has a budget.

use std::time::Duration;

const TRANSACTIONS_PER_SECOND: f64 = 1000.0;
const SHORTEST_MEAN_PAUSE_SECONDS: f64 = 0.02;
const LARGEST_UPDATE_SHARE: f64 = 0.3;
/// Updates a second, times the agents that have to apply them.
const DELIVERIES_PER_SECOND: f64 = 30_000.0;
/// The age of a replica at which its agent writes half as often.
const BEHIND: Duration = Duration::from_millis(300);
const LONGEST_THOUGHT: Duration = Duration::from_millis(30);

pub(super) struct Pace {
    mean_pause: Duration,
    update_share: f64,
}

impl Pace {
    pub(super) fn new(agents: usize) -> Self {
        let agents = agents as f64;
        let pause = (agents / TRANSACTIONS_PER_SECOND).max(SHORTEST_MEAN_PAUSE_SECONDS);
        let (transactions, updates) = (agents / pause, DELIVERIES_PER_SECOND / agents);
        Self {
            mean_pause: Duration::from_secs_f64(pause),
            update_share: (updates / transactions).min(LARGEST_UPDATE_SHARE),
        }
    }

    /// The time until an agent's next transaction.
    pub(super) fn pause(&self) -> Duration {
        self.mean_pause.mul_f64(2.0 * fastrand::f64())
    }

    /// Whether that is an update. Fewer are as replicas fall behind, so a slow host finds its own level.
    pub(super) fn is_update(&self, age: Option<Duration>) -> bool {
        let lag = age.unwrap_or_default().div_duration_f64(BEHIND);
        fastrand::f64() < self.update_share / (1.0 + lag * lag)
    }
}

/// A pause between an update's reads and its commit, in which rivals get their chance.
pub(crate) async fn think() {
    tokio::time::sleep(LONGEST_THOUGHT.mul_f64(fastrand::f64())).await;
}
