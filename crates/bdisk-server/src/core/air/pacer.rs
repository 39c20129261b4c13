//! When the next datagrams may leave, and from which lane.

use std::time::Duration;

use bdisk_wire::Time;
use bdisk_wire::block::Lane;

/// How much air time leaves at once. Less would cost more wake-ups, more would make bursts.
const QUANTUM: Duration = Duration::from_millis(2);
/// How much time lost to a late wake-up is made up for.
const CATCH_UP: Duration = Duration::from_millis(10);
/// Shares of the rate when every lane is backlogged. Each lane takes what the others leave.
const SHARES: [u64; 3] = [7, 2, 1];
/// The least common multiple of the shares.
const SHARE_UNIT: u64 = 14;

/// A token bucket for the rate, and start-time fair queuing among the lanes.
pub(super) struct Pacer {
    rate_bps: u64,
    /// When all that was sent will have left at the rate.
    free_at_ns: u64,
    /// Bytes sent over share, for each lane.
    served: [u64; 3],
    /// The service at which the last repeats or pages started. An idle lane resumes from here, so it saves
    /// nothing up.
    level: u64,
}

impl Pacer {
    pub(super) fn new(now: Time, rate_bps: u64) -> Self {
        Self { rate_bps, free_at_ns: nanos(now), served: [0; 3], level: 0 }
    }

    pub(super) fn bytes_in(&self, time: Duration) -> usize {
        let bytes = u128::from(self.rate_bps) * time.as_micros() / 8_000_000;
        bytes.min(u32::MAX.into()) as usize
    }

    pub(super) fn quantum_bytes(&self) -> usize {
        self.bytes_in(QUANTUM)
    }

    pub(super) fn ready_at(&self) -> Time {
        Time(self.free_at_ns.div_ceil(1000))
    }

    /// Which of the waiting lanes may send now.
    pub(super) fn next_lane(&self, now: Time, waiting: [bool; 3]) -> Option<Lane> {
        // Reports may run a quantum ahead of their share. Else one that follows another would wait for pages.
        let lead =
            |lane| if lane == Lane::Reports { service(lane, self.quantum_bytes()) } else { 0 };
        let lane = Lane::ALL
            .into_iter()
            .filter(|&lane| waiting[lane as usize])
            .min_by_key(|&lane| self.start(lane).saturating_sub(lead(lane)))?;
        // A report borrows from the next quantum rather than wait behind the pages of this one.
        let horizon = if lane == Lane::Reports { now + 2 * QUANTUM } else { now };
        (self.ready_at() <= horizon).then_some(lane)
    }

    pub(super) fn charge(&mut self, now: Time, lane: Lane, bytes: usize) {
        let air_time_ns = (bytes as u64 * 8_000_000_000).div_ceil(self.rate_bps);
        self.free_at_ns = self.free_at_ns.max(nanos(now - CATCH_UP)) + air_time_ns;
        let start = self.start(lane);
        self.served[lane as usize] = start + service(lane, bytes);
        if lane != Lane::Reports {
            self.level = start;
        }
    }

    fn start(&self, lane: Lane) -> u64 {
        self.served[lane as usize].max(self.level)
    }
}

fn service(lane: Lane, bytes: usize) -> u64 {
    bytes as u64 * SHARE_UNIT / SHARES[lane as usize]
}

fn nanos(time: Time) -> u64 {
    time.0 * 1000
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Bytes sent by each lane in ten seconds at 8 Mbit/s.
    fn run(waiting: [bool; 3]) -> [usize; 3] {
        let mut pacer = Pacer::new(Time(0), 8_000_000);
        let mut sent = [0; 3];
        while pacer.ready_at() < Time(10_000_000) {
            let now = pacer.ready_at();
            while let Some(lane) = pacer.next_lane(now, waiting) {
                pacer.charge(now, lane, 1000);
                sent[lane as usize] += 1000;
            }
        }
        sent.map(|bytes| (bytes + 50_000) / 100_000)
    }

    #[test]
    fn no_lane_starves_another() {
        assert_eq!(run([true, true, true]), [70, 20, 10]);
    }

    #[test]
    fn small_reports_in_a_row_do_not_wait_for_pages() {
        let mut pacer = Pacer::new(Time(0), 8_000_000);
        pacer.charge(Time(0), Lane::Repeats, 2000);
        for _ in 0..5 {
            assert_eq!(pacer.next_lane(Time(0), [true; 3]), Some(Lane::Reports));
            pacer.charge(Time(0), Lane::Reports, 200);
        }
    }

    #[test]
    fn a_lane_takes_what_the_others_leave() {
        assert_eq!(run([false, false, true]), [0, 0, 100]);
        assert_eq!(run([false, true, true]), [0, 67, 33]);
    }
}
