//! The workload and the measures of MV-T's section 8, which the protocol and its baseline share.

use std::time::Duration;

use fastrand::Rng;

use super::{Op, Sample, program, ratio};
use crate::world::{duration_in, happens};

pub(super) const OBJECTS: usize = 500;
pub(super) const READ_TIME: Duration = Duration::from_millis(10);
pub(super) const WRITE_TIME: Duration = Duration::from_millis(20);

pub(super) fn transaction(rng: &mut Rng, write_probability: f64) -> Vec<Op> {
    let length = rng.usize(12..=20);
    program(rng, length, write_probability, |rng| rng.usize(..OBJECTS))
}

/// The time to send an object of 250 to 500 kB at 5 to 10 kB a millisecond.
pub(super) fn transmission(rng: &mut Rng) -> Duration {
    Duration::from_secs_f64((250.0 + 250.0 * rng.f64()) / (5.0 + 5.0 * rng.f64()) / 1e3)
}

/// One transaction in ten is held up by a handoff.
pub(super) fn handoff(rng: &mut Rng) -> Duration {
    let delay = Duration::from_millis(100)..Duration::from_millis(200);
    if happens(rng, 0.1) { duration_in(rng, delay) } else { Duration::ZERO }
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) elapsed: Duration,
    pub(super) commits: u32,
    pub(super) aborts: u32,
    pub(super) blocks: u32,
    pub(super) terminations: u32,
    pub(super) until_termination: Duration,
}

impl Tally {
    pub(super) fn sample(&self, level: usize) -> Sample {
        let seconds = self.elapsed.as_secs_f64();
        vec![
            ("commits_per_s", ratio(self.commits, seconds)),
            ("abort_ratio", ratio(self.aborts, self.aborts + self.commits)),
            // By Little's law, which also counts the time of those that are still restarting at the end.
            ("response_s", ratio(level as f64 * seconds, self.commits)),
            ("restarts_per_s", ratio(self.aborts, seconds)),
            ("blocks_per_s", ratio(self.blocks, seconds)),
            ("termination_wait_s", ratio(self.until_termination.as_secs_f64(), self.terminations)),
        ]
    }
}
