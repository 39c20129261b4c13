//! Plain optimistic concurrency control: PVTO with neither of its mechanisms.
//!
//! The agent leaves an update alone until its end. The server accepts it only if all that it read is current, so
//! the serial order is the commit order and everything is sealed at once.

use bdisk_wire::uplink::{Commit, Point};
use bdisk_wire::{Position, Time, Timestamp};

use crate::history::History;
use crate::{NotAccepted, Placed, Settings, rules};

pub(crate) struct Certifier {
    newest: Timestamp,
    history: History,
}

impl Certifier {
    pub(crate) fn new(start: Point) -> Self {
        Self { newest: start.timestamp, history: History::new(start.position) }
    }
}

impl crate::Certifier for Certifier {
    fn certify(
        &mut self,
        _: Time,
        commit: &Commit,
        position: Position,
    ) -> Result<Placed, NotAccepted> {
        self.history.require_unchanged(commit)?;
        self.history.require_current(&commit.reads)?;
        self.newest.0 += 1;
        self.history.record(commit, Point { position, timestamp: self.newest });
        Ok(self.newest.into())
    }

    fn seal(&mut self, _: Time, limit: Timestamp) -> Timestamp {
        self.newest.min(limit)
    }

    fn configure(&mut self, _: &Settings) {}
}

pub(crate) struct Rules;

impl rules::Rules for Rules {}
