//! The server's clock as seen from here, which is what ages are measured on.
//!
//! The broadcast alone cannot tell a server whose clock is behind from datagrams that are all delayed. So the signed
//! time is compared with this host's. Where the two disagree, only a round trip can say which it is.

use std::time::Duration;

use bdisk_wire::{RemoteClock, Time};

/// How long reads wait for that round trip. Then they go on, and the disagreement counts as age.
const ROUND_TRIP_TIME: Duration = Duration::from_secs(1);

/// The clock of one run of a server. The next run may start with a clock that was set back.
#[derive(Clone, Default)]
pub(crate) struct ServerClock {
    remote: Option<RemoteClock>,
    /// The latest server time heard.
    latest: Time,
    /// How far this host's wall clock was ahead of the server's at the last round trip.
    confirmed_skew_us: i64,
    /// Since when the two have disagreed by some other amount, and how much of that could be delay.
    doubt: Option<(Time, Duration)>,
}

impl ServerClock {
    /// The clock of the same server's next run.
    pub(crate) fn for_next_run(&self) -> Self {
        Self { confirmed_skew_us: self.confirmed_skew_us, ..Self::default() }
    }

    fn offset_at(&self, now: Time) -> i64 {
        self.remote.map_or(0, |remote| remote.offset_at(now))
    }

    /// Something that left the server at `sent_at` is here.
    pub(crate) fn observe(&mut self, now: Time, sent_at: Time) {
        self.remote.get_or_insert(RemoteClock::new(now, sent_at)).observe(now, sent_at);
        self.latest = self.latest.max(sent_at);
    }

    /// The server read its clock after we asked at `asked_at`. That bounds the offset from the other side, and
    /// so mends it after the server's clock has stood still. `wall` is this host's wall clock.
    pub(crate) fn round_trip(&mut self, now: Time, wall: Time, asked_at: Time, server_time: Time) {
        self.remote.take_if(|remote| remote.offset_at(now) < asked_at.minus(server_time));
        self.observe(now, server_time);
        (self.confirmed_skew_us, self.doubt) = (wall.minus(self.at_least(now)), None);
    }

    /// By how many microseconds the wall clock is ahead of the signed time, if that is more than `tolerance`
    /// either way, and not what the last round trip found.
    pub(crate) fn disagreement(&self, now: Time, wall: Time, tolerance: Duration) -> Option<i64> {
        let skew_us = wall.minus(self.at_least(now));
        let is_near = |other: i64| u128::from(skew_us.abs_diff(other)) <= tolerance.as_micros();
        (!is_near(0) && !is_near(self.confirmed_skew_us)).then_some(skew_us)
    }

    /// Counts a [`disagreement`](Self::disagreement) as age, until a round trip settles it.
    pub(crate) fn set_doubt(&mut self, now: Time, skew_us: Option<i64>) {
        let since = self.doubt.map_or(now, |(since, _)| since);
        let delay_us = skew_us.map(|skew_us| skew_us.saturating_sub(self.confirmed_skew_us));
        self.doubt =
            delay_us.map(|delay_us| (since, Duration::from_micros(delay_us.max(0) as u64)));
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.doubt.is_some()
    }

    /// Whether reads should wait, because a round trip is about to settle a doubt.
    pub(crate) fn awaits_round_trip(&self, now: Time) -> bool {
        self.awaits_round_trip_until(now).is_some()
    }

    pub(crate) fn awaits_round_trip_until(&self, now: Time) -> Option<Time> {
        self.doubt.map(|(since, _)| since + ROUND_TRIP_TIME).filter(|&until| now < until)
    }

    pub(crate) fn latest(&self) -> Time {
        self.latest
    }

    /// The server's clock shows this or more when ours shows `time`.
    pub(crate) fn at_least(&self, time: Time) -> Time {
        self.remote.map_or(time, |remote| remote.at_least(time))
    }

    /// What to add to a time on `other` for one on this clock that is at least as old.
    pub(crate) fn lead_over(&self, now: Time, other: &Self) -> i64 {
        let lead_us = other.offset_at(now).saturating_sub(self.offset_at(now));
        lead_us.saturating_sub(other.delay().as_micros() as i64)
    }

    fn delay(&self) -> Duration {
        self.doubt.map_or(Duration::ZERO, |(_, delay)| delay)
    }

    /// How long ago the server's clock showed `time`.
    pub(crate) fn age(&self, now: Time, time: Time) -> Duration {
        self.at_least(now).since(time) + self.delay()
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
        let (mut clock, now) = (ServerClock::default(), Time(200 * SECOND));
        clock.observe(Time(100 * SECOND), Time(100 * SECOND));
        clock.round_trip(now, now, now, Time(150 * SECOND));
        assert_eq!(clock.age(Time(201 * SECOND), Time(150 * SECOND)).as_millis(), 999);
    }
}
