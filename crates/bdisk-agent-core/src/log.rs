//! What the core has to tell people. The driver writes it to the log.

use std::ops::RangeInclusive;

use crate::Core;

/// A driver takes them after every input. One that never does keeps only the first.
const QUEUED_EVENTS: usize = 16;

/// Something that an operator may want to know of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LogEvent {
    /// Reports are missing, and later ones wait for their repeats.
    Gap {
        /// Their numbers.
        reports: RangeInclusive<u64>,
    },
    /// The replica loads anew.
    Reloading {
        /// The last report that it had applied.
        report: u64,
    },
    /// Reports are lost for good. The copy stays readable as it is, until it has caught up or has been loaded anew.
    Recovering {
        /// The last report that it had applied.
        report: u64,
    },
    /// The copy is current again after that.
    Recovered {
        /// Whether a catch-up window was enough.
        is_caught_up: bool,
    },
    /// The agent has changed cells.
    Moved {
        /// The cell that it left, counted from 0.
        from: usize,
        /// The cell that it is in.
        to: usize,
    },
    /// An open uplink has broken.
    UplinkLost {
        /// Why.
        cause: String,
    },
    /// The uplink is open again after that.
    Reconnected,
    /// The server does not have the history up to this report, so the agent starts over.
    Diverged {
        /// The last report that the agent had heard of.
        report: u64,
    },
    /// The signed time is this far behind the host's clock, or ahead if negative, and the agent has no uplink.
    ClocksDisagree {
        /// The difference.
        micros: i64,
    },
}

impl Core {
    pub(crate) fn log(&mut self, event: LogEvent) {
        if self.log.len() < QUEUED_EVENTS {
            self.log.push_back(event);
        }
    }

    /// The next thing to log.
    #[inline]
    pub fn poll_log(&mut self) -> Option<LogEvent> {
        self.log.pop_front()
    }
}
