//! Whether a new run, or another cell, goes on with the history that the agent has heard.
//!
//! After a restore it has a new epoch. After a copied directory, a disk snapshot or a failover that lost commits it has
//! the same epoch, and only its lineage tells. Nothing is taken from the air until that has been heard.

use std::time::Duration;

use bdisk_txn::Protocol;
use bdisk_wire::air::Message;
use bdisk_wire::block::{Header, Lane};
use bdisk_wire::uplink::{Point, Welcome};
use bdisk_wire::{Lineage, Position, Time, Timestamp};

use crate::runs::RunId;
use crate::watcher::Watcher;
use crate::{Core, LogEvent};
use crate::{Error, ErrorKind};

/// A cell that lacks what the agent has may just lag. It does not if it is current as of this long after the agent
/// had that. The time allows for the delay of the broadcast.
const LAG_ALLOWANCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct History {
    pub(crate) epoch: Option<u64>,
    pub(crate) lineage: Option<Lineage>,
    /// Until the run is known to continue the history.
    unconfirmed: Option<Arrival>,
    /// It comes from a replica file, and no server has been heard yet.
    is_saved: bool,
}

/// How an agent stood when it came to a run.
#[derive(Clone, Copy)]
struct Arrival {
    /// How far its replica was.
    position: Position,
    /// The last commit that it had heard of, which was durable by this time.
    reached: (Position, Time),
}

impl History {
    pub(crate) fn continue_saved(&mut self, epoch: u64, lineage: Lineage) {
        *self =
            Self { epoch: Some(epoch), lineage: Some(lineage), unconfirmed: None, is_saved: true };
    }

    /// Whether a later epoch has been heard. That of a file does not count, or it could shut the server out for good.
    pub(crate) fn is_past(&self, epoch: u64) -> bool {
        self.epoch > Some(epoch) && !self.is_saved
    }

    pub(crate) fn is_confirmed(&self) -> bool {
        self.unconfirmed.is_none()
    }

    /// The term that committed the transaction at `position`.
    pub(crate) fn writer_of(&self, position: Position) -> Option<[u8; 8]> {
        self.lineage.as_ref()?.writer_of(position)
    }
}

impl Core {
    /// The terms of the history that the replica belongs to, once they are known.
    pub fn lineage(&self) -> Option<&Lineage> {
        self.history.lineage.as_ref()
    }

    /// Takes note of a message from the live run, and follows the server through a restart or a restore.
    pub(crate) fn handle_run(&mut self, now: Time, run: RunId, protocol: Protocol, sent_at: Time) {
        let is_new = self.runs.hear(now, run, sent_at);
        self.switch_clock(now, is_new, sent_at);
        if !is_new {
            return;
        }
        // The other end is gone, which TCP may take seconds to find. A late answer would be on the old clock.
        self.context.uplink.disconnected(None);
        let is_same_protocol = std::mem::replace(&mut self.context.protocol, protocol) == protocol;
        self.restart_validators();
        self.history.is_saved = false;
        match self.history.epoch.replace(run.epoch) {
            Some(epoch) if epoch != run.epoch => {
                self.leave_history(now, "the database was restored")
            }
            Some(_) if !is_same_protocol => self.start_over(now),
            _ => {}
        }
        self.doubt_history(now);
    }

    /// The agent has come to another run or another cell.
    pub(crate) fn doubt_history(&mut self, now: Time) {
        if self.history.lineage.is_none() && self.context.feed.stamp().is_some() {
            self.leave_history(now, "the server restarted before it had been heard");
        }
        // An agent that goes from cell to cell and finds its history in none must not wait anew in each.
        let (earlier, reached) = (self.history.unconfirmed, self.context.uplink.server_position());
        let earlier = earlier.map(|arrival| arrival.reached).filter(|(same, _)| *same == reached);
        let (position, reached) =
            (self.context.feed.received_position(), earlier.unwrap_or((reached, now)));
        self.history.unconfirmed = Some(Arrival { position, reached });
    }

    /// The leader may have changed, and its locks are gone with it.
    pub(crate) fn restart_validators(&mut self) {
        self.wakes.wake_all();
        for txn in self.txns.values_mut().filter(|txn| !txn.is_submitted()) {
            txn.validator.restart(self.context.protocol);
        }
    }

    /// Whether the messages of a datagram may be applied. An agent that has no history yet may load pages meanwhile.
    pub(crate) fn check_history(
        &mut self,
        now: Time,
        header: &Header,
        messages: &[Message],
    ) -> bool {
        let Some(Arrival { position, reached: (_, since) }) = self.history.unconfirmed else {
            return true;
        };
        let told = messages.iter().find_map(|message| match message {
            Message::Report(report) => Some((report.lineage.as_ref()?, report.stamp.time)),
            _ => None,
        });
        let Some((lineage, current_at)) = told.filter(|_| header.lane == Lane::Reports) else {
            return self.history.lineage.is_none() && self.saved.is_none();
        };
        if !(self.is_continued_by(lineage) && header.position >= position) {
            if self.may_lag() && current_at <= self.context.clock.at_least(since) + LAG_ALLOWANCE {
                return false;
            }
            self.diverge(now);
            // The ticket's own server may still run, beside a stray copy.
            self.ask_for_welcome(now);
        }
        (self.history.lineage, self.history.unconfirmed) = (Some(lineage.clone()), None);
        true
    }

    /// Whether the server that has sent this greeting may be talked to.
    pub(crate) fn check_welcome(&mut self, now: Time, welcome: &Welcome) -> bool {
        let Some(Arrival { position, .. }) = self.history.unconfirmed else { return true };
        let (is_continued, is_as_far) =
            (self.is_continued_by(&welcome.lineage), welcome.position >= position);
        match (is_continued, is_as_far) {
            (true, true) => {}
            (false, _) if self.may_lag() => return false,
            (true, false) if self.may_lag() => {
                self.history.lineage = Some(welcome.lineage.clone());
                return true;
            }
            _ => self.diverge(now),
        }
        (self.history.lineage, self.history.unconfirmed) = (Some(welcome.lineage.clone()), None);
        true
    }

    /// One cell never goes back, but one may be behind another.
    fn may_lag(&self) -> bool {
        self.context.config.cells > 1
    }

    fn is_continued_by(&self, lineage: &Lineage) -> bool {
        let reached = self.context.uplink.server_position();
        self.lineage().is_none_or(|own| lineage.continues(own, reached) == Some(true))
    }

    fn diverge(&mut self, now: Time) {
        self.log(LogEvent::Diverged { report: self.context.uplink.server_position().0 });
        self.leave_history(now, "the server does not continue the history that was read");
    }

    /// Ends all that names a position or a timestamp, since those mean something else from now on.
    fn leave_history(&mut self, now: Time, cause: &str) {
        let error = Error::new(ErrorKind::Conflict, format!("{cause}; run the transaction again"));
        self.context.uplink.leave_history(&error);
        for txn in self.txns.values_mut().filter(|txn| !txn.is_submitted()) {
            txn.failure.get_or_insert(error.clone());
        }
        self.watchers.values_mut().for_each(Watcher::leave_history);
        (self.floor, self.context.newest) = (Point::default(), Timestamp::ZERO);
        (self.history.lineage, self.history.unconfirmed, self.marked) = (None, None, None);
        self.saved_is_wrong |= self.saved.is_none();
        self.start_over(now);
    }

    /// Forgets the replica.
    fn start_over(&mut self, now: Time) {
        let last = std::mem::take(&mut self.context.feed).stamp().copied();
        (self.context.started, self.context.catching_up) = (now, None);
        self.context.moved_with = Position(0);
        self.end_page_pull();
        self.restart(last);
        self.wakes.wake_all();
    }
}
