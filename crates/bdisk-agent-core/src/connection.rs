//! The core's side of the uplink: what its driver tells it, and asks it.

use std::time::Duration;

use bdisk_txn::Protocol;
use bdisk_wire::Time;
use bdisk_wire::air::Message;
use bdisk_wire::uplink::{Reply, Request, Tagged, Welcome};

use crate::Core;
use crate::broadcast::UNKNOWN_PROTOCOL;
use crate::{Error, ErrorKind, LogEvent};

const WELCOME_REQUEST_INTERVAL: Duration = Duration::from_secs(1);

impl Core {
    /// Connects anew, if there is an uplink: only a greeting tells the live run, the time and the broadcast key.
    pub(crate) fn ask_for_welcome(&mut self, now: Time) {
        if self.context.config.has_uplink
            && self.welcome_asked.is_none_or(|(at, _)| now >= at + WELCOME_REQUEST_INTERVAL)
        {
            self.welcome_asked = Some((now, true));
            if self.is_connected() {
                self.context.uplink.disconnected(None);
            }
        }
    }

    /// Whether there is a reason to connect. An agent that only reads its mirrors has none, unless they were saved
    /// and lack reports.
    pub fn wants_uplink(&self, now: Time) -> bool {
        self.context.uplink.next_due().is_some_and(|due| due <= now)
            || matches!(self.welcome_asked, Some((_, true)))
            || self.context.config.has_uplink
                && self.context.catching_up.is_some()
                && self.ask_for_repeats_at.or(self.ask_for_changes_at).is_some_and(|at| at <= now)
    }

    /// Whether the connection is still of use. If not, hang up without a word.
    pub fn is_connected(&self) -> bool {
        self.context.uplink.is_connected()
    }

    /// When there will next be something to send.
    pub fn uplink_deadline(&self) -> Option<Time> {
        let asks = [self.ask_for_repeats_at, self.ask_for_changes_at].into_iter().flatten();
        asks.filter(|_| self.is_connected()).chain(self.context.uplink.next_due()).min()
    }

    /// The server has answered the hello that was sent at `asked_at` or later.
    pub fn handle_welcome(&mut self, now: Time, asked_at: Time, welcome: &Welcome) {
        self.wakes.note_input(now);
        self.welcome_asked = self.welcome_asked.map(|(at, _)| (at, false));
        let is_live = self.runs.is_newest(welcome.into()) || self.runs.was_entered_before(asked_at);
        // A server from before a restore may still run. It is followed only if the restored one is gone.
        let is_superseded = self.epoch() > Some(welcome.epoch)
            && !(self.runs.is_silent(now) && self.runs.was_entered_before(asked_at));
        if !is_live || is_superseded {
            return self.disconnected(
                now,
                "the server is in an earlier epoch or run than one that was heard before".into(),
            );
        }
        let Some(protocol) = Protocol::from_number(welcome.protocol) else {
            return self.handle_disconnect(now, &Error::new(ErrorKind::Denied, UNKNOWN_PROTOCOL));
        };
        if !self.runs.is_current(welcome.into()) {
            self.forget_broadcast();
        }
        self.handle_run(now, welcome.into(), protocol, welcome.time);
        let (before, wall) = (self.context.clock.clone(), self.wall(now));
        self.context.clock.round_trip(now, wall, asked_at, welcome.time);
        // Mending the offset must not make what was heard earlier look younger.
        self.shift_time(self.context.clock.at_least(now).minus(before.at_least(now)).min(0));
        if !self.check_welcome(now, welcome) {
            return self.disconnected(now, "the cell lacks commits that another has aired".into());
        }
        self.context.uplink.connected(welcome.epoch, welcome.position);
        if std::mem::take(&mut self.has_lost_uplink) {
            self.log(LogEvent::Reconnected);
        }
    }

    /// A connection has failed or could not be made, and what it carried is sent again on the next. If the error is
    /// `Denied`, the server does not accept the ticket or is not the one that the ticket names, and requests fail.
    pub fn handle_disconnect(&mut self, now: Time, error: &Error) {
        self.wakes.note_input(now);
        self.disconnected(now, error.to_string());
        if error.kind() == ErrorKind::Denied {
            self.welcome_asked = self.welcome_asked.map(|(at, _)| (at, false));
            self.context.uplink.denied(error);
        }
    }

    fn disconnected(&mut self, now: Time, cause: String) {
        if self.is_connected() {
            self.has_lost_uplink = true;
            self.log(LogEvent::UplinkLost { cause: cause.clone() });
        }
        self.context.uplink.disconnected(Some(cause));
        self.uplink_failed(now);
    }

    /// The next request to send.
    pub fn poll_request(&mut self, now: Time) -> Option<Tagged<Request>> {
        if self.is_connected() && self.ask_for_repeats_at.is_some_and(|at| at <= now) {
            self.delay_asking_for_repeats(now);
            let repair =
                self.context.feed.gap().map(|(after, through)| Request::Repair { after, through });
            if let Some(request) =
                repair.and_then(|repair| self.context.uplink.send_untracked(repair))
            {
                self.stats.repairs_asked += 1;
                return Some(request);
            }
        }
        if let Some(request) = self.poll_changes_request(now) {
            return Some(request);
        }
        let request = self.context.uplink.poll_request(now, &self.context.clock)?;
        self.stats.pulls += u64::from(matches!(request.body, Request::Pull(_)));
        Some(request)
    }

    /// Takes an answer from the current connection.
    pub fn handle_reply(&mut self, now: Time, reply: Tagged<Reply>) {
        if !self.is_connected() {
            return;
        }
        self.wakes.note_input(now);
        if let Reply::Accepted(_) | Reply::Rejected(_) | Reply::Granted(_) = reply.body {
            self.roaming.reached_leader();
        }
        if let Reply::Accepted(point) | Reply::Synced(point) = reply.body {
            self.floor.raise(point);
            self.context.uplink.note_server_position(point.position);
        }
        if let Reply::Expired(server_time) = reply.body {
            self.context.clock.observe(now, server_time);
        }
        if let Some((page, dependencies)) = self.context.uplink.handle_reply(now, reply) {
            if let (Some(row), Some(dependencies)) = (page.rows.first(), dependencies) {
                self.context.replica.set_dependencies(row, dependencies);
            }
            self.context.clock.observe(now, page.stamp.time);
            self.compare_clocks(now);
            self.context.feed.note_live_position(page.stamp.position);
            self.handle_message(Message::Page(page));
            self.advance(now);
        }
    }
}
