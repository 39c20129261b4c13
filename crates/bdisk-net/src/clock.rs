//! The two clocks that drivers hand to the cores.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use crate::sys;

/// Microseconds since the Unix epoch as of the first call, and monotonic from then on.
///
/// It counts through suspend, so a replica on a laptop that slept is as old as it really is.
pub fn now_micros() -> u64 {
    static START: LazyLock<(u64, Duration)> = LazyLock::new(|| (wall_micros(), sys::uptime()));
    let (wall, uptime) = *START;
    wall + sys::uptime().saturating_sub(uptime).as_micros() as u64
}

/// Microseconds since the Unix epoch by the system's clock, which may be set back or forward.
pub fn wall_micros() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn now_counts_up_from_the_unix_epoch() {
        const YEAR_2020_MICROS: u64 = 1_577_836_800_000_000;
        let first = now_micros();
        assert!(first > YEAR_2020_MICROS);
        let next = std::iter::repeat_with(now_micros).find(|&now| now != first);
        assert!(next > Some(first));
    }
}
