//! Loads the mirrors over the uplink while reports arrive and pages do not, as when a switch drops the page group.

use std::task::Poll;
use std::time::Duration;

use bdisk_wire::uplink::Request;
use bdisk_wire::{Position, Time};

use crate::context::PAUSE_AFTER_REFUSAL;
use crate::{CallId, Core};

/// How long no page must have come, beyond two of the server's shortest cycles.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct PagePull {
    /// Since when the mirrors have lacked data and no page has been heard.
    pub(crate) silent_since: Option<Time>,
    call: Option<CallId>,
    /// The last page pulled is as of this, and takes effect only once the feed is there.
    pulled: Position,
}

impl Core {
    /// Asks for the next range that the mirrors lack, if it is time to. One request is out at a time.
    pub(crate) fn pull_missing_pages(&mut self, now: Time) {
        let (context, pull) = (&mut self.context, &mut self.page_pull);
        let missing = context.config.pulls().then(|| context.replica.missing_range()).flatten();
        let Some(range) = missing else { return self.end_page_pull() };
        let mut due = now;
        match pull.call.map(|call| context.uplink.poll(call)) {
            Some(Poll::Pending) => return,
            Some(Poll::Ready(Ok(page))) if page.position >= context.moved_with => {
                pull.pulled = page.position
            }
            Some(Poll::Ready(_)) => due = now + PAUSE_AFTER_REFUSAL,
            None => {}
        }
        pull.call = None;
        let cycle = Duration::from_micros(self.intervals.map_or(0, |told| told.min_cycle_us));
        let silence = now.since(*pull.silent_since.get_or_insert(now));
        if silence >= PATIENCE + 2 * cycle && context.feed.received_position() >= pull.pulled {
            pull.call = Some(context.uplink.call(due, Request::Pull(range)));
        }
    }

    /// Cancels the request, when nothing is missing any more or positions start anew with another history.
    pub(crate) fn end_page_pull(&mut self) {
        std::mem::take(&mut self.page_pull).call.map(|call| self.context.uplink.cancel(call));
    }
}
