//! When the broadcast describes itself: notices for people, and the intervals of a slow schedule for agents.

use std::time::Duration;

use bdisk_schedule::Schedule;
use bdisk_wire::Time;
use bdisk_wire::air::Intervals;

const HEARTBEATS_PER_NOTICE: u32 = 10;
/// No agent takes a silence of this length for a fault, so shorter intervals are not announced.
const UNREMARKABLE_SILENCE: Duration = Duration::from_millis(500);

pub(super) struct Announcer {
    next_notice: Time,
    next_among_pages: Time,
    /// It stays set after a quicker schedule is loaded, so that agents hear of that too.
    intervals: Option<Intervals>,
}

impl Announcer {
    pub(super) fn new(now: Time, schedule: &Schedule) -> Self {
        let mut announcer = Self { next_notice: now, next_among_pages: now, intervals: None };
        announcer.reschedule(now, schedule);
        announcer
    }

    pub(super) fn reschedule(&mut self, now: Time, schedule: &Schedule) {
        let is_slow = schedule.heartbeat.max(schedule.min_cycle) > UNREMARKABLE_SILENCE;
        self.next_notice = now;
        self.intervals = (is_slow || self.intervals.is_some()).then_some(Intervals {
            heartbeat_us: schedule.heartbeat.as_micros() as u64,
            min_cycle_us: schedule.min_cycle.as_micros() as u64,
        });
    }

    pub(super) fn next_notice(&self) -> Time {
        self.next_notice
    }

    /// Whether a notice is due. If so, it counts as aired.
    pub(super) fn poll_notice(&mut self, now: Time, schedule: &Schedule) -> bool {
        let is_due = now >= self.next_notice;
        if is_due {
            self.next_notice = now + schedule.heartbeat * HEARTBEATS_PER_NOTICE;
        }
        is_due
    }

    /// What goes with every heartbeat.
    pub(super) fn intervals(&self) -> Option<Intervals> {
        self.intervals
    }

    /// What goes ahead of a block of pages, for an agent that has heard no heartbeat yet.
    pub(super) fn poll_intervals_among_pages(&mut self, now: Time) -> Option<Intervals> {
        let intervals = self.intervals.filter(|_| now >= self.next_among_pages)?;
        self.next_among_pages = now + UNREMARKABLE_SILENCE;
        Some(intervals)
    }
}
