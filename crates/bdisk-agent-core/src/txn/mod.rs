//! One running transaction.

mod latest;
mod snapshot;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::task::{Poll, ready};
use std::time::Duration;

use bdisk_txn::{Doomed, Finish, Level, Options, Validator};
use bdisk_wire::uplink::{Commit, Point, Read, Write};
use bdisk_wire::{Blob, Position, Span, Time, Timestamp, limits};

use self::snapshot::Snapshot;
use crate::context::{Context, Fetch};
use crate::locking::Locking;
use crate::uplink::{CallId, Uplink, unknown};
use crate::{Entry, Error, ErrorKind, Result};

/// How many of the prefixes that a transaction has scanned outside the mirrors stay loaded until it ends.
const KEPT_PREFIXES: usize = 64;

/// What a transaction reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A snapshot at the seal. It cannot write, and nothing that others commit can get in its way.
    Snapshot,
    /// The latest versions, so that a write has the best chance.
    Update,
    /// The latest versions, without the right to write, and so without locks.
    Latest(Level),
}

pub(crate) struct Txn {
    mode: Mode,
    /// The handle's floor at the start.
    floor: Point,
    /// A mark that a snapshot must cover, until the replica is there. No seal reaches the floor meanwhile.
    awaited_mark: Option<Position>,
    pub(crate) validator: Validator,
    /// What it reads at. Unless its mode is `Snapshot`, that is only what a waiting read falls back on.
    snapshot: Option<Snapshot>,
    /// The replica's position when that read began to wait.
    waiting_since: Position,
    /// The reads that were overwritten before their values arrived, and a position before those writes.
    overtaken: BTreeMap<Span, Position>,
    /// What an update found at single keys, so that it finds the same again after they are overwritten.
    found: BTreeMap<Blob, Option<Entry>>,
    writes: BTreeMap<Blob, Option<Blob>>,
    write_bytes: usize,
    unchanged: BTreeMap<Blob, Position>,
    fetch: Option<Fetch>,
    /// Prefixes outside the mirrors. Were each dropped while the next one loads, running again would gain nothing.
    kept: BTreeSet<Span>,
    locking: Locking,
    /// When it first asked for a lock, or its oldest overtaken read was current. It lacks later commits.
    dated_at: Option<Time>,
    pub(crate) deadline: Option<Time>,
    /// When its commit may no longer be applied.
    pub(crate) expiry: Option<Time>,
    waits_for_leases: bool,
    /// The commit, once it is with the uplink.
    call: Option<CallId>,
    /// Once set, everything fails with it.
    pub(crate) failure: Option<Error>,
}

impl From<Doomed> for Error {
    fn from(_: Doomed) -> Self {
        let message =
            "the transaction was aborted here: another commit changed what it read; run it again";
        Self::new(ErrorKind::Conflict, message)
    }
}

impl Txn {
    pub(crate) fn new(
        mode: Mode,
        mut floor: Point,
        mark: Option<Position>,
        context: &Context,
    ) -> Self {
        let options = Options {
            floor: floor.timestamp,
            level: if let Mode::Latest(level) = mode { level } else { Level::Serializable },
            may_ask: context.config.has_uplink,
            may_write: context.config.has_uplink && mode == Mode::Update,
            ..Options::default()
        };
        let awaited_mark = mark.filter(|_| mode == Mode::Snapshot);
        if awaited_mark.is_some() {
            floor.timestamp = Timestamp::MAX;
        }
        Self {
            mode,
            floor,
            awaited_mark,
            validator: Validator::new(context.protocol, options),
            snapshot: None,
            waiting_since: Position(0),
            overtaken: BTreeMap::new(),
            found: BTreeMap::new(),
            writes: BTreeMap::new(),
            write_bytes: 0,
            unchanged: BTreeMap::new(),
            fetch: None,
            kept: BTreeSet::new(),
            locking: Locking::default(),
            dated_at: None,
            deadline: None,
            expiry: None,
            waits_for_leases: true,
            call: None,
            failure: None,
        }
    }

    /// The replica is at `position`, and no commit so far is dated above `newest`.
    pub(crate) fn reach(&mut self, position: Position, newest: Timestamp) {
        if self.awaited_mark.take_if(|mark| *mark <= position).is_some() {
            self.floor.timestamp = newest;
        }
    }

    /// The snapshot that the replica must keep for it.
    pub(crate) fn pin(&self) -> Option<Timestamp> {
        self.snapshot.map(|snapshot| snapshot.at)
    }

    /// Ages are measured on another clock from now on, which is this far ahead.
    pub(crate) fn shift_time(&mut self, lead_us: i64) {
        if let Some(Snapshot { current_at, .. }) = &mut self.snapshot {
            current_at.0 = current_at.0.saturating_add_signed(lead_us);
        }
    }

    pub(crate) fn is_submitted(&self) -> bool {
        self.call.is_some()
    }

    /// Whether the server has answered the request that the transaction waits for.
    pub(crate) fn has_answer(&self, uplink: &Uplink) -> bool {
        let pull = self.fetch.as_ref().and_then(Fetch::pull);
        let awaited =
            if self.is_submitted() { [self.call, None] } else { [pull, self.locking.call()] };
        awaited.into_iter().flatten().any(|call| uplink.has_outcome(call))
    }

    pub(crate) fn age(&self, now: Time, context: &Context) -> Option<Duration> {
        match self.snapshot.filter(|_| self.mode == Mode::Snapshot) {
            Some(snapshot) => Some(context.clock.age(now, snapshot.current_at)),
            None => context.age(now).max(self.dated_at.map(|dated_at| now.since(dated_at))),
        }
    }

    /// The entry of one key.
    pub(crate) fn get(
        &mut self,
        now: Time,
        context: &mut Context,
        key: &Span,
    ) -> Poll<Result<Option<Entry>>> {
        match self.get_unchanged(now, context, key) {
            Some(entry) => Poll::Ready(Ok(Some(entry))),
            None => self.read(now, context, key).map_ok(|mut entries| entries.pop()),
        }
    }

    /// The entries of `span`, with the transaction's own writes.
    pub(crate) fn read(
        &mut self,
        now: Time,
        context: &mut Context,
        span: &Span,
    ) -> Poll<Result<Vec<Entry>>> {
        limits::check_key(span.bytes()).map_err(Error::invalid)?;
        if let Span::Key(key) = span {
            if let Some(value) = self.writes.get(key) {
                return Poll::Ready(Ok(own_entry(key, value).into_iter().collect()));
            }
            if let Some(found) = self.found.get(key) {
                return Poll::Ready(Ok(found.iter().cloned().collect()));
            }
        }
        self.keep_loaded(now, context, span);
        let view = ready!(match self.mode {
            Mode::Snapshot => self.view_snapshot(now, context, span),
            Mode::Update | Mode::Latest(_) => self.view_latest(now, context, span),
        })?;
        context.release(now, &mut self.fetch);

        let age = self.age(now, context).unwrap_or_default();
        let entry = |(key, version, value): (Blob, Timestamp, Blob)| Entry {
            key,
            value,
            version: version.0,
            age,
        };
        let mut entries: Vec<_> = view.rows.into_iter().map(entry).collect();
        match span {
            Span::Key(key) if self.mode != Mode::Snapshot => {
                self.found.insert(key.clone(), entries.first().cloned());
            }
            Span::Prefix(_) if !self.writes.is_empty() => {
                entries.retain(|entry| !self.writes.contains_key(&entry.key));
                let own = self
                    .writes
                    .range::<Blob, _>(span.bytes()..)
                    .take_while(|(key, _)| span.contains(key));
                entries.extend(own.filter_map(|(key, value)| own_entry(key, value)));
                entries.sort_by(|a, b| a.key.cmp(&b.key));
            }
            _ => {}
        }
        Poll::Ready(Ok(entries))
    }

    fn keep_loaded(&mut self, now: Time, context: &mut Context, span: &Span) {
        if matches!(span, Span::Prefix(_))
            && !context.replica.is_mirrored(span)
            && self.kept.len() < KEPT_PREFIXES
            && self.kept.insert(span.clone())
        {
            context.replica.hold(now, span, context.feed.position());
        }
    }

    pub(crate) fn write(
        &mut self,
        context: &mut Context,
        key: Blob,
        value: Option<Blob>,
    ) -> Result<()> {
        if self.mode != Mode::Update {
            return Err(Error::invalid("a read-only transaction cannot write"));
        }
        check_uplink(context)?;
        let value_len = |value: &Option<Blob>| value.as_ref().map_or(0, |value| value.len());
        limits::check_key(&key).map_err(Error::invalid)?;
        limits::check_value(value.as_deref().unwrap_or_default()).map_err(Error::invalid)?;
        self.write_bytes += key.len() + value_len(&value);
        if let Some(replaced) = self.writes.insert(key.clone(), value) {
            self.write_bytes -= key.len() + value_len(&replaced);
        }
        limits::check_transaction(self.writes.len(), self.write_bytes).map_err(Error::invalid)?;
        self.validator.write(&key, seal(context))?;
        // A write does not wait for its lock. The next read does, and the commit takes what is left.
        if self.locking.poll(context, &mut self.validator)?.is_ready() {
            _ = self.locking.ask(context, &mut self.validator, None);
        }
        Ok(())
    }

    pub(crate) fn require_unchanged(
        &mut self,
        context: &Context,
        key: Blob,
        since: Position,
    ) -> Result<()> {
        if self.mode != Mode::Update {
            return Err(Error::invalid(
                "a read-only transaction cannot require keys to be unchanged",
            ));
        }
        check_uplink(context)?;
        let position = self.unchanged.entry(key).or_insert(since);
        *position = since.min(*position);
        limits::check_transaction(self.unchanged.len(), 0).map_err(Error::invalid)
    }

    /// Where the server placed it, or `None` if it committed here.
    pub(crate) fn commit(
        &mut self,
        now: Time,
        context: &mut Context,
    ) -> Poll<Result<Option<Point>>> {
        context.release(now, &mut self.fetch);
        if self.call.is_none() && self.writes.is_empty() && self.unchanged.is_empty() {
            let finish = match self.mode {
                Mode::Snapshot => Finish::Here,
                Mode::Update | Mode::Latest(_) => self.validator.finish_read_only(seal(context))?,
            };
            match finish {
                Finish::Here => return Poll::Ready(Ok(None)),
                Finish::Later => {
                    _ = context.fresh_stamp(now)?;
                    return Poll::Pending;
                }
                Finish::AtServer => {}
            }
        }
        let call = match self.call {
            Some(call) => call,
            None => {
                ready!(self.locking.poll_first(context, &mut self.validator))?;
                let commit = self.request(now, context)?;
                *self.call.insert(context.uplink.commit(now, commit, self.expiry))
            }
        };
        if !self.waits_for_leases {
            context.uplink.stop_waiting(call);
        }
        let point = ready!(context.uplink.poll(call))?;
        self.locking.committed();
        Poll::Ready(Ok(Some(point)))
    }

    fn request(&mut self, now: Time, context: &Context) -> Result<Commit> {
        self.validator.check(seal(context))?;
        let unchanged = std::mem::take(&mut self.unchanged).into_iter();
        let writes = std::mem::take(&mut self.writes).into_iter();
        let mut commit = Commit {
            unchanged: unchanged.map(|(key, as_of)| Read { span: Span::Key(key), as_of }).collect(),
            writes: writes.map(|(key, value)| Write { key, value }).collect(),
            due_in_us: self.deadline.map(|deadline| deadline.0.saturating_sub(now.0)),
            ..self.validator.commit(context.feed.position())
        };
        self.date_overtaken_reads(context, &mut commit.reads)?;
        commit.check_limits().map_err(Error::invalid)?;
        Ok(commit)
    }

    pub(crate) fn stop_waiting(&mut self, context: &mut Context) -> bool {
        self.waits_for_leases = false;
        self.call.is_some_and(|call| context.uplink.stop_waiting(call))
    }

    /// The error for having waited too long.
    pub(crate) fn time_out(&mut self, context: &mut Context) -> Error {
        let cause = match (self.call, context.uplink.last_error()) {
            (Some(_), last_error) => last_error.unwrap_or("the server did not answer").into(),
            (None, last_error) if self.locking.call().is_some() => {
                last_error.unwrap_or("the server did not grant its lock").into()
            }
            (None, _) if context.feed.live_stamp().is_none() || context.feed.gap().is_some() => {
                format!("reports are not arriving; {}", context.advice())
            }
            (None, _) if context.replica.wants_pages() => {
                "the pages that it needs have not come round; allow more time than a cycle".into()
            }
            (None, _) => {
                "the next report or seal has not come; allow more time than the schedule's \
                          seal_lag and its time between reports"
                    .into()
            }
        };
        if self.call.is_some_and(|call| context.uplink.cancel(call)) {
            unknown(&cause)
        } else {
            Error::new(ErrorKind::Timeout, format!("timed out with nothing committed: {cause}"))
        }
    }

    pub(crate) fn end(mut self, now: Time, context: &mut Context) {
        context.release(now, &mut self.fetch);
        self.kept.iter().for_each(|span| context.replica.release(now, span));
        self.call.map(|call| context.uplink.cancel(call));
        self.locking.end(now, context, &self.validator);
    }
}

fn seal(context: &Context) -> Timestamp {
    context.feed.stamp().map_or(Timestamp::ZERO, |stamp| stamp.seal)
}

pub(crate) fn check_uplink(context: &Context) -> Result<()> {
    let message = "this agent only listens; that needs an uplink, and a ticket that has one";
    if context.config.has_uplink { Ok(()) } else { Err(Error::new(ErrorKind::Denied, message)) }
}

fn own_entry(key: &Blob, value: &Option<Blob>) -> Option<Entry> {
    value.clone().map(|value| Entry { key: key.clone(), value, version: 0, age: Duration::ZERO })
}
