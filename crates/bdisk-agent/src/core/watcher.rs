//! One watch: the transactions on a prefix, in serial order, as the seal passes them.

use std::collections::BTreeMap;
use std::task::Poll;

use bdisk_txn::Sequencer;
use bdisk_wire::air::{Committed, Stamp};
use bdisk_wire::{Blob, Position, Span, Time, Timestamp};

use super::replica::{Need, View};
use super::source::{Fetch, Source, sealed_at};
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

enum Progress {
    Changes(Vec<Change>),
    Current,
    Waiting,
}

pub(super) struct Watcher {
    span: Span,
    fetch: Option<Fetch>,
    /// The keys that each commit wrote.
    queue: Sequencer<Vec<Blob>>,
    queued_keys: usize,
    catch_up: Option<CatchUp>,
    /// The version of each key as last told; `None` before the first event.
    told: Option<BTreeMap<Blob, Timestamp>>,
    /// Since when it has been waiting for data.
    behind_since: Option<Time>,
    told_stale: bool,
    /// Changes that follow an [`Event::Fresh`].
    held: Option<Vec<Change>>,
}

impl Watcher {
    pub(super) fn new(prefix: Blob, from: Timestamp) -> Self {
        Self {
            span: Span::Prefix(prefix),
            fetch: None,
            queue: Sequencer::default(),
            queued_keys: 0,
            catch_up: Some(CatchUp { from, at: None }),
            told: None,
            behind_since: None,
            told_stale: false,
            held: None,
        }
    }

    /// The oldest snapshot that the replica must keep for it.
    pub(super) fn pin(&self) -> Option<Timestamp> {
        match self.catch_up {
            Some(catch_up) => catch_up.at,
            None => self.queue.oldest(),
        }
    }

    /// `newest` is the newest timestamp so far, this commit's included.
    pub(super) fn observe(&mut self, commit: &Committed, position: Position, newest: Timestamp) {
        let keys = commit.writes.iter().filter(|write| self.span.contains(&write.key));
        let keys: Vec<_> = keys.map(|write| write.key.clone()).collect();
        self.queued_keys += keys.len();
        if self.queued_keys > QUEUED_KEYS {
            self.lose_track(newest);
        } else {
            self.queue.push(commit, position, (!keys.is_empty()).then_some(keys));
        }
    }

    pub(super) fn lose_track(&mut self, newest: Timestamp) {
        let from = self.catch_up.map_or(newest, |catch_up| catch_up.from.max(newest));
        self.catch_up = Some(CatchUp { from, at: None });
        self.queue = Sequencer::default();
        self.queued_keys = 0;
    }

    /// Versions start anew, so an equal one no longer means an equal value.
    pub(super) fn change_epoch(&mut self) {
        self.catch_up = None;
        self.lose_track(Timestamp::ZERO);
        self.told
            .iter_mut()
            .flat_map(|told| told.values_mut())
            .for_each(|version| *version = Timestamp::MAX);
        self.fetch.iter_mut().for_each(Fetch::change_epoch);
    }

    pub(super) fn poll(&mut self, now: Time, source: &mut Source) -> Poll<Event> {
        if let Some(changes) = self.held.take() {
            return Poll::Ready(Event::Changes(changes));
        }
        let progress = match source.fresh_stamp(now) {
            Poll::Ready(Ok(stamp))
                if source.check_age(source.clock.age(now, sealed_at(&stamp))).is_ok() =>
            {
                self.advance(now, source, &stamp)
            }
            Poll::Ready(_) => return self.tell_stale(true),
            Poll::Pending => Progress::Waiting,
        };
        if let Progress::Waiting = progress {
            // While the mirror loads again, the reports are fresh but what the watch has told is not.
            let behind = now.since(*self.behind_since.get_or_insert(now));
            let is_stale = self.told.is_some() && source.check_age(behind).is_err();
            return if is_stale { self.tell_stale(true) } else { Poll::Pending };
        }
        self.behind_since = None;
        if let Progress::Changes(changes) = progress {
            self.held = Some(changes);
        }
        match self.tell_stale(false) {
            Poll::Pending => {
                self.held.take().map_or(Poll::Pending, |c| Poll::Ready(Event::Changes(c)))
            }
            fresh => fresh,
        }
    }

    fn tell_stale(&mut self, is_stale: bool) -> Poll<Event> {
        match (std::mem::replace(&mut self.told_stale, is_stale), is_stale) {
            (false, true) => Poll::Ready(Event::Stale),
            (true, false) => Poll::Ready(Event::Fresh),
            _ => Poll::Pending,
        }
    }

    fn advance(&mut self, now: Time, source: &mut Source, stamp: &Stamp) -> Progress {
        loop {
            let is_first = self.told.is_none();
            let changes = match (self.catch_up, self.queue.first(stamp.seal)) {
                (Some(CatchUp { from, .. }), _) if stamp.seal < from => return Progress::Waiting,
                (Some(CatchUp { from, at }), _) => {
                    let at = at.unwrap_or(stamp.seal);
                    self.catch_up = Some(CatchUp { from, at: Some(at) });
                    let view = source.view(now, &mut self.fetch, &self.span, &self.span, at);
                    view.map(|view| self.compare(view, at))
                }
                (None, Some(_)) => self.next_commit(now, source, stamp.seal),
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
        source: &mut Source,
        seal: Timestamp,
    ) -> Result<Vec<Change>, Need> {
        let Some((timestamp, keys)) = self.queue.first(seal) else { return Ok(Vec::new()) };
        let read = |key: &Blob| {
            let view = source.view(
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
        let told = self.told.get_or_insert_default();
        // Deleting what was absent changes nothing.
        changes.retain(|change| match change.value {
            Some(_) => told.insert(change.key.clone(), timestamp) != Some(timestamp),
            None => told.remove(&change.key).is_some(),
        });
        Ok(changes)
    }

    /// The difference between what was told and the snapshot at `at`.
    fn compare(&mut self, snapshot: View, at: Timestamp) -> Vec<Change> {
        let versions = snapshot.rows.iter().map(|(key, version, _)| (key.clone(), *version));
        let mut before = self.told.replace(versions.collect()).unwrap_or_default();
        let changed = snapshot
            .rows
            .into_iter()
            .filter(|(key, version, _)| before.remove(key) != Some(*version));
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

    pub(super) fn end(mut self, now: Time, source: &mut Source) {
        source.release(now, &mut self.fetch);
    }
}
