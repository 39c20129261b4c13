//! The server's clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bdisk_wire::Time;

/// The time that the server signs. It follows the wall clock forwards, as when that is first set, and never back.
pub(super) fn now() -> Time {
    read().0
}

/// The time, and how far it has been set forward since the process started.
pub(super) fn read() -> (Time, Duration) {
    static AHEAD_US: AtomicU64 = AtomicU64::new(0);
    let wall = bdisk_net::wall_micros();
    let steady = bdisk_net::now_micros();
    let ahead_us = wall.saturating_sub(steady);
    let ahead = Duration::from_micros(AHEAD_US.fetch_max(ahead_us, Relaxed).max(ahead_us));
    (Time(steady) + ahead, ahead)
}
