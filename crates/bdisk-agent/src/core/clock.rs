//! The server's clock as seen from here, which is what ages are measured on.
//!
//! The two clocks need not agree. Their offset is taken from the datagram that was quickest to arrive, so one that
//! was held back or replayed counts as exactly as old as it is.

use std::time::Duration;

use bdisk_wire::Time;

/// The clocks may drift apart by one part in this many: 200 ppm, twice what two ordinary crystals do.
const DRIFT: i64 = 5000;

#[derive(Clone, Default)]
pub(super) struct ServerClock {
    /// Our time less the server's, and when that was measured.
    offset: Option<(i64, Time)>,
    /// The latest server time heard.
    latest: Time,
}

fn difference(ours: Time, theirs: Time) -> i64 {
    ours.0.wrapping_sub(theirs.0) as i64
}

impl ServerClock {
    fn offset_at(&self, now: Time) -> Option<i64> {
        self.offset
            .map(|(offset, measured)| offset.saturating_add(difference(now, measured) / DRIFT))
    }

    /// Something that left the server at `sent_at` is here.
    pub(super) fn observe(&mut self, now: Time, sent_at: Time) {
        let sample = difference(now, sent_at);
        if self.offset_at(now).is_none_or(|offset| sample < offset) {
            self.offset = Some((sample, now));
        }
        self.latest = self.latest.max(sent_at);
    }

    /// The server read its clock after we asked at `asked_at`. That bounds the offset from the other side, and
    /// so mends it after the server's clock was set back.
    pub(super) fn round_trip(&mut self, now: Time, asked_at: Time, server_time: Time) {
        if self.offset_at(now).is_some_and(|offset| offset < difference(asked_at, server_time)) {
            self.offset = Some((difference(asked_at, server_time), now));
        }
        self.observe(now, server_time);
    }

    pub(super) fn latest(&self) -> Time {
        self.latest
    }

    /// What to add to a time on `other` for one on this clock that is just as old.
    pub(super) fn lead_over(&self, now: Time, other: &Self) -> i64 {
        other.offset_at(now).unwrap_or(0).saturating_sub(self.offset_at(now).unwrap_or(0))
    }

    /// How long ago the server's clock showed `time`.
    pub(super) fn age(&self, now: Time, time: Time) -> Duration {
        let age = difference(now, time).saturating_sub(self.offset_at(now).unwrap_or(0));
        Duration::from_micros(age.max(0) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;

    #[test]
    fn traffic_that_was_held_back_is_as_old_as_it_is() {
        let mut clock = ServerClock::default();
        clock.observe(Time(100 * SECOND), Time(7 * SECOND));
        clock.observe(Time(111 * SECOND), Time(8 * SECOND));
        assert_eq!(clock.age(Time(111 * SECOND), Time(8 * SECOND)).as_millis(), 9997);
    }

    #[test]
    fn a_slow_server_clock_does_not_add_up() {
        let mut clock = ServerClock::default();
        for second in 0..100_000 {
            clock.observe(Time(second * SECOND), Time(second * (SECOND - 100)));
        }
        assert_eq!(clock.age(Time(99_999 * SECOND), clock.latest()), Duration::ZERO);
    }

    #[test]
    fn a_round_trip_mends_the_offset() {
        let mut clock = ServerClock::default();
        clock.observe(Time(100 * SECOND), Time(100 * SECOND));
        clock.round_trip(Time(200 * SECOND), Time(200 * SECOND), Time(150 * SECOND));
        assert_eq!(clock.age(Time(201 * SECOND), Time(150 * SECOND)).as_millis(), 999);
    }
}
