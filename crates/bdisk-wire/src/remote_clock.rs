//! Another host's clock, as far as its messages tell.

use crate::Time;

/// Two clocks may drift apart by one part in this many: 200 ppm, twice what two ordinary crystals do.
const DRIFT: i64 = 5000;

/// The earliest that a remote clock can show at each local time. The two need not agree.
///
/// Their offset is taken from the message that was quickest to arrive, so one that was held back or replayed counts
/// as exactly as old as it is.
#[derive(Clone, Copy, Debug)]
pub struct RemoteClock {
    /// The local time less the remote one.
    offset_us: i64,
    measured_at: Time,
}

impl RemoteClock {
    /// A clock that showed `remote` no later than `now`.
    pub fn new(now: Time, remote: Time) -> Self {
        Self { offset_us: now.minus(remote), measured_at: now }
    }

    /// Another message is here, which left when the clock showed `remote`.
    pub fn observe(&mut self, now: Time, remote: Time) {
        if now.minus(remote) < self.offset_at(now) {
            *self = Self::new(now, remote);
        }
    }

    /// How many microseconds the local clock is ahead at most, at a local time.
    pub fn offset_at(&self, local: Time) -> i64 {
        self.offset_us.saturating_add(local.minus(self.measured_at).saturating_abs() / DRIFT)
    }

    /// The clock shows this or more at a local time.
    pub fn at_least(&self, local: Time) -> Time {
        local.shifted(self.offset_at(local).saturating_neg())
    }
}
