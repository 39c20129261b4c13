//! One watch: the transactions on a prefix, in serial order, as the seal passes them.

use std::collections::BTreeMap;
use std::task::Poll;

use bdisk_txn::Sequencer;
use bdisk_wire::air::{ReportedCommit, Stamp};
use bdisk_wire::{Blob, Position, Span, Time, Timestamp};

use crate::context::{Context, Fetch};
use crate::feed::sealed_at;
use crate::replica::{Need, View};
use crate::{Change, Event};

/// Past this many changes that were not collected, the watch catches up from a snapshot instead.
const QUEUED_KEYS: usize = 100_000;

/// The watch does not know every transaction since its last event, and owes a comparison with a snapshot.
#[derive(Clone, Copy)]
struct CatchUp {
    /// The queue has every commit dated above this.
    from: Timestamp,
    /// The snapshot whose values it is waiting for.
    at: Option<Timestamp>,
}

/// What a watch last delivered of a key.
struct Delivered {
    /// `None` if that was in another history, whose versions mean nothing in this one.
    version: Option<Timestamp>,
    value: Blob,
}

impl Delivered {
    fn is(&self, version: Timestamp, value: &Blob) -> bool {
        self.version.map_or_else(|| self.value == *value, |own| own == version)
    }
}

enum Progress {
    Changes(Vec<Change>),
    Current,
    Waiting,
}

pub(crate) struct Watcher {
    span: Span,
    fetch: Option<Fetch>,
    /// The keys that each commit wrote.
    queue: Sequencer<Vec<Blob>>,
    queued_keys: usize,
    catch_up: Option<CatchUp>,
    /// Each key as last delivered; `None` before the first event.
    delivered: Option<BTreeMap<Blob, Delivered>>,
    /// What was delivered has every commit that was acknowledged before this, on the server's clock.
    current_at: Time,
    /// A seal that the watch has yet to reach, and as of when it will then be current.
    goal: Option<(Timestamp, Time)>,
    delivered_stale: bool,
    /// Changes that follow an [`Event::Fresh`].
    held: Option<Vec<Change>>,
}

impl Watcher {
    pub(crate) fn new(prefix: Blob, from: Timestamp) -> Self {
        Self {
            span: Span::Prefix(prefix),
            fetch: None,
            queue: Sequencer::default(),
            queued_keys: 0,
            catch_up: Some(CatchUp { from, at: None }),
            delivered: None,
            current_at: Time(0),
            goal: None,
            delivered_stale: false,
            held: None,
        }
    }

    /// The oldest snapshot that the replica must keep for it.
    pub(crate) fn pin(&self) -> Option<Timestamp> {
        match self.catch_up {
            Some(catch_up) => catch_up.at,
            None => self.queue.oldest(),
        }
    }

    /// `newest` is the newest timestamp so far, this commit's included.
    pub(crate) fn observe(
        &mut self,
        commit: &ReportedCommit,
        position: Position,
        newest: Timestamp,
    ) {
        let keys = commit.writes.iter().filter(|write| self.span.contains(&write.key));
        let keys: Vec<_> = keys.map(|write| write.key.clone()).collect();
        self.queued_keys += keys.len();
        if self.queued_keys > QUEUED_KEYS {
            self.lose_track(newest);
        } else {
            self.queue.push(commit, position, (!keys.is_empty()).then_some(keys));
        }
    }

    pub(crate) fn lose_track(&mut self, newest: Timestamp) {
        let from = self.catch_up.map_or(newest, |catch_up| catch_up.from.max(newest));
        self.catch_up = Some(CatchUp { from, at: None });
        self.queue = Sequencer::default();
        self.queued_keys = 0;
    }

    pub(crate) fn leave_history(&mut self) {
        (self.catch_up, self.goal) = (None, None);
        self.lose_track(Timestamp::ZERO);
        self.delivered
            .iter_mut()
            .flat_map(BTreeMap::values_mut)
            .for_each(|delivered| delivered.version = None);
        self.fetch.iter_mut().for_each(Fetch::leave_history);
    }

    /// Ages are measured on another clock from now on, which is this far ahead.
    pub(crate) fn shift_time(&mut self, lead_us: i64) {
        for time in self.goal.iter_mut().map(|(_, time)| time).chain([&mut self.current_at]) {
            *time = time.shifted(lead_us);
        }
    }

    /// When the seal or what the watch has delivered becomes stale, unless more is heard.
    pub(crate) fn stale_at(&self, now: Time, context: &Context) -> Option<Time> {
        let delivered = self.delivered.as_ref().map(|_| self.current_at);
        let times = delivered.into_iter().chain(context.feed.stamp().map(sealed_at));
        times.filter_map(|time| context.too_old_at(now, context.clock.age(now, time))).min()
    }

    /// Whether the watch is current and has nothing to deliver. If so it notes the time, as a poll would, so that its
    /// owner can sleep through commits to other keys.
    pub(crate) fn stay_idle(&mut self, now: Time, context: &Context) -> bool {
        let Poll::Ready(Ok(stamp)) = context.fresh_stamp(now) else { return false };
        let is_idle = !self.delivered_stale
            && self.catch_up.is_none()
            && context.check_age(context.clock.age(now, sealed_at(&stamp))).is_ok()
            && self.queue.first(stamp.seal).is_none();
        if is_idle {
            self.note_currency(&stamp);
        }
        is_idle
    }

    pub(crate) fn poll(&mut self, now: Time, context: &mut Context) -> Poll<Event> {
        if let Some(changes) = self.held.take() {
            return Poll::Ready(Event::Changes(changes));
        }
        let progress = match context.fresh_stamp(now) {
            Poll::Ready(Ok(stamp))
                if context.check_age(context.clock.age(now, sealed_at(&stamp))).is_ok() =>
            {
                self.advance(now, context, &stamp)
            }
            Poll::Ready(_) => return self.deliver_stale(true),
            Poll::Pending if context.clock.awaits_round_trip(now) => return Poll::Pending,
            Poll::Pending => Progress::Waiting,
        };
        // While the mirror loads again or a value is on its way, the reports are fresh but what was delivered is not.
        let is_old = self.delivered.is_some()
            && context.check_age(context.clock.age(now, self.current_at)).is_err();
        match progress {
            Progress::Waiting if is_old => return self.deliver_stale(true),
            Progress::Waiting => return Poll::Pending,
            Progress::Changes(changes) if is_old && self.delivered_stale => {
                return Poll::Ready(Event::Changes(changes));
            }
            Progress::Changes(changes) => self.held = Some(changes),
            Progress::Current => {}
        }
        match self.deliver_stale(false) {
            Poll::Pending => {
                self.held.take().map_or(Poll::Pending, |c| Poll::Ready(Event::Changes(c)))
            }
            fresh => fresh,
        }
    }

    fn deliver_stale(&mut self, is_stale: bool) -> Poll<Event> {
        match (std::mem::replace(&mut self.delivered_stale, is_stale), is_stale) {
            (false, true) => Poll::Ready(Event::Stale),
            (true, false) => Poll::Ready(Event::Fresh),
            _ => Poll::Pending,
        }
    }

    fn advance(&mut self, now: Time, context: &mut Context, stamp: &Stamp) -> Progress {
        let progress = self.next_changes(now, context, stamp);
        self.note_currency(stamp);
        progress
    }

    fn note_currency(&mut self, stamp: &Stamp) {
        // Under load the queue may never be empty, so it counts reaching where the seal once was.
        for (seal, time) in self.goal.take().into_iter().chain([(stamp.seal, sealed_at(stamp))]) {
            if self.catch_up.is_none() && self.queue.first(seal).is_none() {
                self.current_at = self.current_at.max(time);
            } else {
                self.goal.get_or_insert((seal, time));
            }
        }
    }

    fn next_changes(&mut self, now: Time, context: &mut Context, stamp: &Stamp) -> Progress {
        loop {
            let is_first = self.delivered.is_none();
            let changes = match (self.catch_up, self.queue.first(stamp.seal)) {
                (Some(CatchUp { from, .. }), _) if stamp.seal < from => return Progress::Waiting,
                (Some(CatchUp { from, at }), _) => {
                    let at = at.unwrap_or(stamp.seal);
                    self.catch_up = Some(CatchUp { from, at: Some(at) });
                    let view = context.view(now, &mut self.fetch, &self.span, &self.span, at);
                    view.map(|view| self.compare(view, at))
                }
                (None, Some(_)) => self.next_commit(now, context, stamp.seal),
                (None, None) => return Progress::Current,
            };
            match changes {
                Ok(changes) if is_first || !changes.is_empty() => {
                    return Progress::Changes(changes);
                }
                Ok(_) => {}
                Err(Need::Data(_)) => return Progress::Waiting,
                Err(Need::Later(from)) => self.catch_up = Some(CatchUp { from, at: None }),
            }
        }
    }

    fn next_commit(
        &mut self,
        now: Time,
        context: &mut Context,
        seal: Timestamp,
    ) -> Result<Vec<Change>, Need> {
        let Some((timestamp, keys)) = self.queue.first(seal) else { return Ok(Vec::new()) };
        let read = |key: &Blob| {
            let view = context.view(
                now,
                &mut self.fetch,
                &self.span,
                &Span::Key(key.clone()),
                timestamp,
            )?;
            Ok(Change {
                key: key.clone(),
                value: view.rows.into_iter().next().map(|(.., value)| value),
            })
        };
        let mut changes = keys.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        self.queue.pop();
        self.queued_keys -= changes.len();
        let delivered = self.delivered.get_or_insert_default();
        // Deleting what was absent changes nothing.
        changes.retain(|change| match change.value.clone() {
            Some(value) => {
                let version = Some(timestamp);
                delivered
                    .insert(change.key.clone(), Delivered { version, value })
                    .is_none_or(|old| old.version != version)
            }
            None => delivered.remove(&change.key).is_some(),
        });
        Ok(changes)
    }

    /// The difference between what was delivered and the snapshot at `at`.
    fn compare(&mut self, snapshot: View, at: Timestamp) -> Vec<Change> {
        let delivered = snapshot.rows.iter().map(|(key, version, value)| {
            (key.clone(), Delivered { version: Some(*version), value: value.clone() })
        });
        let mut before = self.delivered.replace(delivered.collect()).unwrap_or_default();
        let changed = snapshot.rows.into_iter().filter(|(key, version, value)| {
            before.remove(key).is_none_or(|delivered| !delivered.is(*version, value))
        });
        let mut changes: Vec<_> =
            changed.map(|(key, _, value)| Change { key, value: Some(value) }).collect();
        changes.extend(before.into_keys().map(|key| Change { key, value: None }));
        changes.sort_by(|a, b| a.key.cmp(&b.key));

        while let Some((_, keys)) = self.queue.first(at) {
            self.queued_keys -= keys.len();
            self.queue.pop();
        }
        self.catch_up = None;
        changes
    }

    pub(crate) fn end(mut self, now: Time, context: &mut Context) {
        context.release(now, &mut self.fetch);
    }
}
