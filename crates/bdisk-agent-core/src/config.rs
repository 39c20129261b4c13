//! The settings of the core.

use std::time::Duration;

use bdisk_wire::Blob;

/// What an agent keeps and how it may get it. `Builder` explains each.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The prefixes to mirror.
    pub mirrors: Vec<Blob>,
    /// The budget of the cache.
    pub cache_bytes: usize,
    /// The age past which reads fail.
    pub max_age: Option<Duration>,
    /// How far the server's signed time may be behind ours.
    pub max_clock_lag: Option<Duration>,
    /// Whether it may send anything.
    pub has_uplink: bool,
    /// How long a miss waits for the carousel before it pulls; `None` for never.
    pub pull_after: Option<Duration>,
    /// How many cells it may move between.
    pub cells: usize,
    /// Which of them it starts in.
    pub first_cell: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            mirrors: Vec::new(),
            cache_bytes: 16 << 20,
            max_age: Some(Duration::from_secs(5)),
            max_clock_lag: None,
            has_uplink: true,
            pull_after: Some(Duration::ZERO),
            cells: 1,
            first_cell: 0,
        }
    }
}

impl Config {
    /// Whether the agent may ask the server for pages.
    pub(crate) fn pulls(&self) -> bool {
        self.has_uplink && self.pull_after.is_some()
    }

    /// How far the signed time may be from the host's and still agree with it. A delay that all datagrams have in
    /// common goes unnoticed up to this.
    pub(crate) fn clock_tolerance(&self) -> Duration {
        let (least, most) = (Duration::from_millis(250), Duration::from_secs(1));
        self.max_age.map_or(most, |max_age| (max_age / 4).clamp(least, most))
    }
}
