//! What the core has to tell people. The driver writes it to the log.

use crate::Core;

/// A driver takes them after every input. One that never does keeps only the first.
const QUEUED_EVENTS: usize = 16;

/// Something that an operator may want to know of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LogEvent {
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
    pub fn poll_log(&mut self) -> Option<LogEvent> {
        self.log.pop_front()
    }
}
