//! The time by which leases run.
//!
//! It passes only while a server is serving, and goes on from the stored reading. So a restart, another machine or
//! a wall clock that is set neither ends a lease early nor makes it endless.

use std::time::Duration;

use bdisk_wire::Time;

/// How often the reading is stored while leases are held. A crash makes them longer by up to this.
const CHECKPOINT: Duration = Duration::from_secs(1);

pub(super) struct Clock {
    now: Time,
    stored: Time,
    /// The server's own time at the last reading.
    read_at: Time,
}

impl Clock {
    pub(super) fn new(server_time: Time, stored: Time) -> Self {
        Self { now: stored, stored, read_at: server_time }
    }

    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// The offline coordinator has a turn at every checkpoint, so a longer step is a stall.
    pub(super) fn advance(&mut self, server_time: Time) {
        self.now = self.now + server_time.since(self.read_at).min(2 * CHECKPOINT);
        self.read_at = server_time;
    }

    /// The server's time has been set forward.
    pub(super) fn skip(&mut self, step: Duration) {
        self.read_at = self.read_at + step;
    }

    pub(super) fn next_checkpoint(&self) -> Time {
        self.stored + CHECKPOINT
    }

    /// The reading to store.
    pub(super) fn checkpoint(&mut self) -> Time {
        self.stored = self.now;
        self.now
    }

    pub(super) fn to_server_time(&self, time: Time) -> Time {
        self.read_at + time.since(self.now)
    }
}
