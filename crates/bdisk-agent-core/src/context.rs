//! What transactions and watches read from: the replica, how current it is, and the uplink for what it lacks.

use std::task::Poll;
use std::time::Duration;

use bdisk_text::units::format_duration;
use bdisk_txn::Protocol;
use bdisk_wire::air::Stamp;
use bdisk_wire::uplink::Request;
use bdisk_wire::{Position, Span, Time, Timestamp};

use crate::Config;
use crate::clock::ServerClock;
use crate::feed::Feed;
use crate::replica::{Need, Replica, View};
use crate::uplink::{CallId, Uplink};
use crate::{Error, ErrorKind, Result};

/// How long a read waits for the carousel alone after the server refused its pull.
pub(crate) const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// How long it waits before it pulls again from a cell that is behind the one that the agent came from.
const PAUSE_WHILE_AHEAD: Duration = Duration::from_millis(50);

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) clock: ServerClock,
    pub(crate) feed: Feed,
    pub(crate) replica: Replica,
    pub(crate) uplink: Uplink,
    /// The server's, once it has been heard.
    pub(crate) protocol: Protocol,
    /// The newest timestamp in any report applied.
    pub(crate) newest: Timestamp,
    /// When the agent began to listen for the present history.
    pub(crate) started: Time,
    /// How far the feed was when the agent last changed cells.
    pub(crate) moved_with: Position,
    /// Why datagrams that seem to be ours are of no use, if so.
    pub(crate) broadcast_error: Option<&'static str>,
    /// While saved mirrors catch up, nothing is served.
    pub(crate) catching_up: Option<CatchingUp>,
}

/// Saved mirrors on their way to where the server was first heard.
pub(crate) struct CatchingUp {
    pub(crate) goal: Position,
    pub(crate) reached: Position,
    pub(crate) since: Time,
}

impl CatchingUp {
    /// Whether a feed at `position` has a stamp that was heard, and not only the saved one.
    fn has_heard_stamp(&self, position: Position) -> bool {
        position >= self.goal
    }
}

/// One reader's claim on a span that is not mirrored, and its pull.
pub(crate) struct Fetch {
    span: Span,
    pull: Option<CallId>,
    pull_from: Time,
    /// The last page pulled is as of this, and takes effect only once the feed is there.
    pulled: Position,
}

impl Fetch {
    pub(crate) fn pull(&self) -> Option<CallId> {
        self.pull
    }

    /// Positions start anew with another history.
    pub(crate) fn leave_history(&mut self) {
        self.pulled = Position(0);
    }
}

impl Context {
    /// The state of the replica once there is one, or an error if that is past the bound on its age.
    pub(crate) fn fresh_stamp(&self, now: Time) -> Poll<Result<Stamp>> {
        if self.clock.awaits_round_trip(now) {
            return Poll::Pending;
        }
        let stamp = self.feed.live_stamp().filter(|_| self.catching_up.is_none());
        match (self.check_age(self.age(now).unwrap_or(now.since(self.started))), stamp) {
            (Err(stale), _) => Poll::Ready(Err(stale)),
            (Ok(()), Some(stamp)) => Poll::Ready(Ok(*stamp)),
            (Ok(()), None) => Poll::Pending,
        }
    }

    pub(crate) fn age(&self, now: Time) -> Option<Duration> {
        self.stamp().map(|stamp| self.clock.age(now, stamp.time))
    }

    fn stamp(&self) -> Option<&Stamp> {
        let is_heard = |stamp: &&Stamp| {
            self.catching_up.as_ref().is_none_or(|c| c.has_heard_stamp(stamp.position))
        };
        self.feed.stamp().filter(is_heard)
    }

    /// When the replica goes stale if nothing more is heard, unless it is already.
    pub(crate) fn stale_at(&self, now: Time) -> Option<Time> {
        self.too_old_at(now, self.age(now).unwrap_or(now.since(self.started)))
    }

    /// When something that has this age now passes the bound, unless it has already.
    pub(crate) fn too_old_at(&self, now: Time, age: Duration) -> Option<Time> {
        let left = self.config.max_age?.checked_sub(age)?;
        // Ages allow for drift, and so grow a little faster than time. Whoever wakes early asks again.
        Some(now + (left - left / 1000) + Duration::from_micros(1))
    }

    pub(crate) fn check_age(&self, age: Duration) -> Result<()> {
        let Some(max_age) = self.config.max_age.filter(|&max_age| age > max_age) else {
            return Ok(());
        };
        let (age, max_age) = (format_duration(age), format_duration(max_age));
        let what = match self.feed.stamp() {
            Some(_) => format!("the copy is {age} old"),
            None => format!("nothing has been heard from the server for {age}"),
        };
        let message = format!("stale: {what}, and max-age is {max_age}; {}", self.advice());
        Err(Error::new(ErrorKind::Stale, message))
    }

    /// What to do about a broadcast that is not getting through.
    pub(crate) fn advice(&self) -> String {
        match (self.broadcast_error, self.uplink.last_error()) {
            (Some(broadcast_error), _) => broadcast_error.into(),
            (None, Some(last_error)) if self.clock.is_in_doubt() => format!(
                "the server's signed time disagrees with this host's clock, and the uplink cannot tell whether the broadcast is delayed ({last_error}); set both clocks, or only listen"
            ),
            (None, Some(last_error)) => format!("check that the server runs ({last_error})"),
            (None, None) => {
                "check that the server runs; `bdisk doctor` looks for other causes".into()
            }
        }
    }

    /// Reads `span`, which lies within `home`, at `at`. If `home` is not mirrored, `fetch` keeps it in the replica
    /// and pulls what is lacking, until [`release`](Self::release).
    pub(crate) fn view(
        &mut self,
        now: Time,
        fetch: &mut Option<Fetch>,
        home: &Span,
        span: &Span,
        at: Timestamp,
    ) -> Result<View, Need> {
        self.hold(now, fetch, home);
        let view = self.replica.view(home, span, at);
        if let (Err(Need::Data(range)), Some(fetch)) = (&view, fetch)
            && self.may_pull(now, fetch)
        {
            fetch.pull = Some(self.uplink.call(fetch.pull_from, Request::Pull(range.clone())));
        }
        view
    }

    fn hold(&mut self, now: Time, fetch: &mut Option<Fetch>, span: &Span) {
        if fetch.as_ref().is_some_and(|fetch| fetch.span == *span) {
            return;
        }
        self.release(now, fetch);
        if !self.replica.is_mirrored(span) {
            self.replica.hold(now, span, self.feed.position());
            let pull_from = now + self.config.pull_after.unwrap_or_default();
            *fetch = Some(Fetch { span: span.clone(), pull: None, pull_from, pulled: Position(0) });
        }
    }

    fn may_pull(&mut self, now: Time, fetch: &mut Fetch) -> bool {
        match fetch.pull.map(|pull| self.uplink.poll(pull)) {
            Some(Poll::Pending) => return false,
            Some(Poll::Ready(Ok(page))) if page.position < self.moved_with => {
                fetch.pull_from = now + PAUSE_WHILE_AHEAD
            }
            Some(Poll::Ready(Ok(page))) => fetch.pulled = page.position,
            Some(Poll::Ready(Err(_))) => fetch.pull_from = now + PAUSE_AFTER_REFUSAL,
            None => {}
        }
        fetch.pull = None;
        self.config.pulls() && self.feed.position() >= fetch.pulled
    }

    pub(crate) fn release(&mut self, now: Time, fetch: &mut Option<Fetch>) {
        if let Some(fetch) = fetch.take() {
            self.replica.release(now, &fetch.span);
            fetch.pull.map(|pull| self.uplink.cancel(pull));
        }
    }
}
