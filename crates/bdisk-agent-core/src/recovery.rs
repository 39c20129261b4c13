//! What the core does when reports are lost for good.
//!
//! A whole copy is frozen, and is read with its true age, while the feed supplies its successor. To transactions and
//! watches that time is part of the gap, and the reports are lost only when the successor is put in place.

use std::time::Duration;

use bdisk_wire::Time;
use bdisk_wire::air::Stamp;
use bdisk_wire::uplink::{Request, Tagged};

use crate::replica::Recovered;
use crate::{Core, LogEvent};

const CHANGES_REQUEST_INTERVAL: Duration = Duration::from_secs(2);

impl Core {
    /// The feed has gone on at a later position. What followed `last` will never be heard.
    pub(crate) fn recover(&mut self, now: Time, last: Option<Stamp>) {
        let context = &mut self.context;
        let pulls = context.config.pulls();
        let was_frozen = context.feed.is_frozen();
        let Some(last) = last.filter(|_| was_frozen || context.replica.is_worth_recovering(pulls))
        else {
            return self.restart(last);
        };
        context.feed.freeze(last);
        context.replica.begin_recovery(now, last.seal, context.feed.received_position());
        if !was_frozen {
            self.ask_for_changes_at = Some(now + self.request_delay());
            self.log(LogEvent::Recovering { report: last.position.0 });
        }
    }

    /// Asks the server to air the difference now, if it is time to. Like a repair, that needs an open connection.
    pub(crate) fn poll_changes_request(&mut self, now: Time) -> Option<Tagged<Request>> {
        self.ask_for_changes_at.filter(|&at| at <= now && self.is_connected())?;
        self.ask_for_changes_at = Some(now + CHANGES_REQUEST_INTERVAL + self.request_delay());
        let since = self.context.feed.stamp()?.seal;
        self.context.uplink.send_untracked(Request::Changes { since })
    }

    /// Puts the successor of a frozen copy in place if it is whole. Returns whether it did.
    pub(crate) fn end_recovery(&mut self, now: Time) -> bool {
        let context = &mut self.context;
        let recovered = context.replica.end_recovery(now, context.feed.received_position());
        let Some(Recovered { is_caught_up, newest }) = recovered else { return false };
        context.newest = context.newest.max(newest);
        let last = context.feed.unfreeze();
        self.lose_track(last);
        *if is_caught_up { &mut self.stats.catch_ups } else { &mut self.stats.reloads } += 1;
        self.log(LogEvent::Recovered { is_caught_up });
        true
    }

    /// Empties the replica, which starts again at the feed's position. What followed `last` will never be heard.
    pub(crate) fn restart(&mut self, last: Option<Stamp>) {
        self.context.replica.restart(self.context.feed.position());
        self.lose_track(last);
        if let Some(last) = last {
            self.stats.reloads += 1;
            self.log(LogEvent::Reloading { report: last.position.0 });
        }
    }

    fn lose_track(&mut self, last: Option<Stamp>) {
        self.ask_for_changes_at = None;
        self.watchers.values_mut().for_each(|watcher| watcher.lose_track(self.context.newest));
        if let Some(last) = last {
            self.txns.values_mut().for_each(|txn| txn.validator.lapse(&last));
        }
    }
}
