//! The agent as a state machine: no I/O, no clock and no randomness but its seed.
//!
//! `bdisk-agent-driver` runs it on Tokio and the simulator in virtual time. Nothing that this crate depends on has a
//! runtime or a socket.

mod broadcast;
mod clock;
mod config;
mod connection;
mod context;
mod entry;
mod error;
mod feed;
mod history;
mod interest;
mod locking;
mod log;
mod missing;
mod replica;
mod roaming;
mod runs;
mod saved;
mod stats;
mod txn;
mod uplink;
mod watcher;

use std::collections::{BTreeMap, VecDeque};
use std::task::{Poll, ready};
use std::time::Duration;

use bdisk_txn::Protocol;
use bdisk_wire::air::Notice;
use bdisk_wire::block::Unpacker;
use bdisk_wire::uplink::{Point, Request};
use bdisk_wire::{Blob, Position, Span, Time, Timestamp, limits};

pub use self::config::Config;
use self::context::Context;
pub use self::entry::{Change, Committed, Entry, Event, Mark};
pub use self::error::{Error, ErrorKind, Result};
use self::history::History;
pub use self::interest::Interest;
pub use self::log::LogEvent;
use self::replica::Replica;
use self::roaming::Roaming;
use self::runs::Runs;
pub use self::saved::Saved;
pub use self::stats::Stats;
pub use self::txn::Mode;
use self::txn::Txn;
pub use self::uplink::CallId;
use self::uplink::Uplink;
pub use self::uplink::refused;
use self::watcher::Watcher;

/// A commit expires this long before its timeout, so that the server can still say that it was not applied.
const EXPIRY_MARGIN: Duration = Duration::from_millis(250);

/// Names a transaction from [`Core::begin`] to [`Core::end`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TxnId(u64);

/// Names a watch from [`Core::watch`] to [`Core::unwatch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WatchId(u64);

/// One agent.
///
/// ```text
/// shards ──▶ Unpacker ──▶ Feed ──▶ Replica ◀── transactions, watches
///                          ▲                        │
/// replies ──▶ Uplink ──────┘ pulled pages           └──▶ Uplink ──▶ requests
/// ```
///
/// The inputs are [`hear`](Self::hear) for the broadcast, and [`connected`](Self::connected),
/// [`reply`](Self::reply) and [`disconnected`](Self::disconnected) for the uplink. An operation that returns
/// `Pending` is repeated after every input, and at [`stale_at`](Self::stale_at). After any call, and at
/// [`uplink_deadline`](Self::uplink_deadline), connect if it [`wants_uplink`](Self::wants_uplink), hang up unless
/// it [`is_connected`](Self::is_connected), and drain [`poll_request`](Self::poll_request).
///
/// With several cells, listen to each that it has an [`interest_in`](Self::interest_in), give it those shards
/// through [`hear_from`](Self::hear_from), and connect to its [`cell`](Self::cell).
pub struct Core {
    context: Context,
    unpacker: Unpacker,
    roaming: Roaming,
    /// Of the cell that it is in.
    runs: Runs,
    history: History,
    /// How far the host's wall clock is ahead of the time that the core is given.
    wall_lead_us: i64,
    clocks_disagree: bool,
    /// Nothing that this handle reads or commits from now on may be before it.
    floor: Point,
    /// The furthest mark that the replica has yet to reach.
    marked: Option<Position>,
    txns: BTreeMap<TxnId, Box<Txn>>,
    watchers: BTreeMap<WatchId, Watcher>,
    next_id: u64,
    /// When to ask for the reports of the present gap.
    repair_at: Option<Time>,
    /// When a greeting was last asked for, and whether that is still to be done.
    welcome_asked: Option<(Time, bool)>,
    notice: Option<Notice>,
    /// Mirrors to start from, until the server is heard.
    saved: Option<Saved>,
    jitter: fastrand::Rng,
    stats: Stats,
    log: VecDeque<LogEvent>,
}

impl Core {
    /// An agent that has heard nothing. `secret` is random, and its own.
    pub fn new(now: Time, config: Config, secret: [u8; 32]) -> Self {
        let seed = bdisk_wire::CommitId::derive(&secret, 0).0;
        Self {
            roaming: Roaming::new(now, &config),
            context: Context {
                clock: Default::default(),
                feed: Default::default(),
                replica: Replica::new(config.mirrors.clone(), config.cache_bytes),
                uplink: Uplink::new(secret),
                protocol: Protocol::default(),
                newest: Timestamp::ZERO,
                started: now,
                moved_with: Position(0),
                broadcast_error: None,
                catching_up: None,
                config,
            },
            unpacker: Unpacker::default(),
            runs: Runs::default(),
            history: History::default(),
            wall_lead_us: 0,
            clocks_disagree: false,
            log: VecDeque::new(),
            floor: Point::default(),
            marked: None,
            txns: BTreeMap::new(),
            watchers: BTreeMap::new(),
            next_id: 0,
            repair_at: None,
            welcome_asked: None,
            notice: None,
            saved: None,
            jitter: fastrand::Rng::with_seed(u64::from_be_bytes(std::array::from_fn(|i| seed[i]))),
            stats: Stats::default(),
        }
    }

    /// Tells what the host's wall clock shows at `now`. Unlike `now`, that may be set forward or back.
    pub fn set_wall_clock(&mut self, now: Time, wall: Time) {
        self.wall_lead_us = wall.minus(now);
    }

    fn wall(&self, now: Time) -> Time {
        now.shifted(self.wall_lead_us)
    }

    /// Starts a transaction.
    pub fn begin(&mut self, mode: Mode) -> TxnId {
        self.next_id += 1;
        let txn = Txn::new(mode, self.floor, self.marked, &self.context);
        self.txns.insert(TxnId(self.next_id), Box::new(txn));
        TxnId(self.next_id)
    }

    /// Runs one step of a transaction. Its first error is counted, and is the answer to every later step.
    fn step<T>(
        &mut self,
        id: TxnId,
        step: impl FnOnce(&mut Txn, &mut Context) -> Poll<Result<T>>,
    ) -> Poll<Result<T>> {
        let txn = self.txns.get_mut(&id).expect("the transaction has not ended");
        if let Some(failure) = &txn.failure {
            return Poll::Ready(Err(failure.clone()));
        }
        let result = ready!(step(txn, &mut self.context));
        match &result {
            Ok(_) if txn.is_submitted() => {}
            Ok(_) => self.floor.timestamp = self.floor.timestamp.max(txn.validator.lower()),
            Err(error) => {
                match error.kind() {
                    ErrorKind::Conflict | ErrorKind::Changed if txn.is_submitted() => {
                        self.stats.rejected += 1
                    }
                    ErrorKind::Conflict => self.stats.aborted_early += 1,
                    ErrorKind::Unknown => self.stats.unknown += 1,
                    _ => {}
                }
                txn.failure = Some(error.clone());
            }
        }
        Poll::Ready(result)
    }

    /// Reads a key or a prefix.
    pub fn read(&mut self, now: Time, id: TxnId, span: &Span) -> Poll<Result<Vec<Entry>>> {
        match span {
            Span::Key(_) => self.get(now, id, span).map_ok(Vec::from_iter),
            Span::Prefix(_) => self.step(id, |txn, context| txn.read(now, context, span)),
        }
    }

    /// Reads a span that is one key.
    pub fn get(&mut self, now: Time, id: TxnId, key: &Span) -> Poll<Result<Option<Entry>>> {
        self.step(id, |txn, context| txn.get(now, context, key))
    }

    /// A whole transaction that reads one key, if a fresh mirror can answer it at once.
    pub fn peek(&mut self, now: Time, key: &[u8]) -> Option<Option<&Blob>> {
        let Poll::Ready(Ok(stamp)) = self.context.fresh_stamp(now) else { return None };
        if stamp.position < self.floor.position {
            return None;
        }
        let (version, value) = self.context.replica.peek(key)?;
        self.floor.timestamp = self.floor.timestamp.max(version);
        self.stats.committed_locally += 1;
        Some(value)
    }

    /// Up to `most` keys of a prefix from `from` on, of the same snapshot at every call. No other read may join it.
    pub fn list(
        &mut self,
        now: Time,
        id: TxnId,
        prefix: &Span,
        from: &[u8],
        most: usize,
    ) -> Poll<Result<Vec<Blob>>> {
        let (at, keys) =
            ready!(self.step(id, |txn, context| txn.list(now, context, prefix, from, most)))?;
        self.floor.timestamp = self.floor.timestamp.max(at);
        Poll::Ready(Ok(keys))
    }

    /// Fails if the replica is stale.
    pub fn check_fresh(&self, now: Time) -> Result<()> {
        _ = self.context.fresh_stamp(now)?;
        Ok(())
    }

    /// The settings.
    pub fn config(&self) -> &Config {
        &self.context.config
    }

    /// Writes or deletes a key. An error shows at the next step.
    pub fn write(&mut self, id: TxnId, key: Blob, value: Option<Blob>) {
        _ = self.step(id, |txn, context| txn.write(context, key, value).into());
    }

    /// Asks the server to validate the transaction before those that are due later.
    pub fn set_deadline(&mut self, id: TxnId, deadline: Time) {
        self.txns.get_mut(&id).expect("the transaction has not ended").deadline = Some(deadline);
    }

    /// Makes the commit fail if `key` was written after `mark`. An error shows at the next step.
    pub fn require_unchanged(&mut self, id: TxnId, key: Blob, mark: Mark) {
        let is_comparable = self.epoch() == Some(mark.epoch)
            && self.history.writer_of(mark.position) == mark.writer
            && mark.position <= self.context.uplink.reached();
        _ = self.step(id, |txn, context| {
            Poll::Ready(match is_comparable {
                true => txn.require_unchanged(context, key, mark.position),
                false => Err(Error::new(
                    ErrorKind::Changed,
                    "the mark is from another history of the database",
                )),
            })
        });
    }

    /// The error that has ended a transaction, if one has.
    pub fn failure(&self, id: TxnId) -> Option<&Error> {
        self.txns[&id].failure.as_ref()
    }

    /// The age of what a transaction reads.
    pub fn age_of(&self, now: Time, id: TxnId) -> Option<Duration> {
        self.txns[&id].age(now, &self.context)
    }

    /// Says when the caller will [give up](Self::time_out) on the commit. The server does not apply it after that.
    /// Call it before [`commit`](Self::commit).
    pub fn set_timeout(&mut self, now: Time, id: TxnId, timeout: Duration) {
        let expiry = now + timeout.saturating_sub(EXPIRY_MARGIN.min(timeout / 10));
        self.txns.get_mut(&id).expect("the transaction has not ended").expiry = Some(expiry);
    }

    /// Commits a transaction. Once this is ready, only [`end`](Self::end) may follow.
    pub fn commit(&mut self, now: Time, id: TxnId) -> Poll<Result<Committed>> {
        let point = ready!(self.step(id, |txn, context| txn.commit(now, context)))?;
        match point {
            Some(_) => self.stats.committed += 1,
            None => self.stats.committed_locally += 1,
        }
        Poll::Ready(Ok(Committed { version: point.map(|point| point.timestamp.0) }))
    }

    /// Makes a transaction fail at the next lease that its commit meets. Returns whether it has met one and is on
    /// its way again, so that one more answer tells its outcome.
    pub fn stop_waiting(&mut self, id: TxnId) -> bool {
        self.txns
            .get_mut(&id)
            .expect("the transaction has not ended")
            .stop_waiting(&mut self.context)
    }

    /// Fails a transaction whose step has just been `Pending`, and has waited too long.
    pub fn time_out(&mut self, id: TxnId) -> Error {
        match self.step(id, |txn, context| Poll::Ready(Err::<(), _>(txn.time_out(context)))) {
            Poll::Ready(Err(error)) => error,
            _ => unreachable!("the step fails"),
        }
    }

    /// Forgets a transaction. If it has not committed, it is aborted.
    pub fn end(&mut self, now: Time, id: TxnId) {
        if let Some(txn) = self.txns.remove(&id) {
            txn.end(now, &mut self.context);
        }
    }

    /// Asks the server how far it is, so that later reads see every commit acknowledged before now.
    pub fn sync(&mut self, now: Time) -> Result<CallId> {
        txn::check_uplink(&self.context)?;
        Ok(self.context.uplink.call(now, Request::Sync))
    }

    /// Whether the server has answered.
    pub fn poll_sync(&mut self, now: Time, call: CallId) -> Poll<Result<()>> {
        if let Poll::Ready(outcome) = self.context.uplink.poll(call) {
            return Poll::Ready(outcome.map(drop));
        }
        _ = self.context.fresh_stamp(now)?;
        Poll::Pending
    }

    /// Makes later transactions see every commit in the reports so far, sealed or not.
    pub fn catch_up(&mut self) {
        self.floor.timestamp = self.floor.timestamp.max(self.context.newest);
    }

    /// Forgets a sync.
    pub fn cancel(&mut self, call: CallId) {
        self.context.uplink.cancel(call);
    }

    /// The error for a wait outside a transaction that has taken too long.
    pub fn timed_out(&self) -> Error {
        Error::new(ErrorKind::Timeout, format!("timed out: {}", self.context.advice()))
    }

    /// The present moment, which is after the handle's own commits.
    pub fn mark(&mut self, now: Time) -> Poll<Result<Mark>> {
        let stamp = ready!(self.context.fresh_stamp(now))?;
        // A later snapshot must have every write before the mark, or such a write is neither seen nor noticed.
        self.catch_up();
        self.floor.position = self.floor.position.max(stamp.position);
        let (epoch, position) = (self.epoch().unwrap_or_default(), self.floor.position);
        self.marked = Some(position).filter(|_| position > stamp.position);
        Poll::Ready(Ok(Mark { epoch, position, writer: self.history.writer_of(position) }))
    }

    /// A mark may be ahead of the replica. Only the reports up to it tell which timestamps a snapshot must cover,
    /// since the handle's own last commit may be dated before them.
    fn approach_mark(&mut self) {
        let Some(marked) = self.marked else { return };
        let position = self.context.feed.position();
        self.catch_up();
        self.txns.values_mut().for_each(|txn| txn.reach(position, self.floor.timestamp));
        self.marked = Some(marked).filter(|_| marked > position);
    }

    /// Whether the server has been heard and every mirror is whole.
    pub fn poll_ready(&self, now: Time) -> Poll<Result<()>> {
        ready!(self.context.fresh_stamp(now))?;
        if self.context.replica.is_loaded() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// Starts a watch.
    pub fn watch(&mut self, prefix: Blob) -> Result<WatchId> {
        limits::check_key(&prefix).map_err(Error::invalid)?;
        self.next_id += 1;
        let from = self.context.newest.max(self.floor.timestamp);
        self.watchers.insert(WatchId(self.next_id), Watcher::new(prefix, from));
        Ok(WatchId(self.next_id))
    }

    /// The next event of a watch.
    pub fn poll_watch(&mut self, now: Time, id: WatchId) -> Poll<Event> {
        self.watchers.get_mut(&id).expect("the watch has not ended").poll(now, &mut self.context)
    }

    /// Ends a watch.
    pub fn unwatch(&mut self, now: Time, id: WatchId) {
        if let Some(watcher) = self.watchers.remove(&id) {
            watcher.end(now, &mut self.context);
        }
    }

    /// When the replica or a watch next goes stale if nothing more is heard.
    pub fn stale_at(&self, now: Time) -> Option<Time> {
        let watches =
            self.watchers.values().filter_map(|watcher| watcher.stale_at(now, &self.context));
        watches.chain(self.context.stale_at(now)).min()
    }

    /// The age of the replica; `None` until the server is heard.
    pub fn age(&self, now: Time) -> Option<Duration> {
        self.context.age(now)
    }

    /// What the server last said of its disks.
    pub fn notice(&self) -> Option<&Notice> {
        self.notice.as_ref()
    }

    /// The counters, apart from the socket's.
    pub fn stats(&self, now: Time) -> Stats {
        let mut stats = Stats {
            age_ms: self.age(now).map(|age| age.as_millis() as u64),
            stale: matches!(self.context.fresh_stamp(now), Poll::Ready(Err(_))),
            epoch: self.epoch().unwrap_or_default(),
            report: self.context.feed.position().0,
            server_time_us: self.context.clock.latest().0,
            cell: self.cell() as u64,
            rebuilt_datagrams: self.stats.rebuilt_datagrams + self.unpacker.rebuilt_shards(),
            ..self.stats.clone()
        };
        self.context.replica.describe(&mut stats);
        stats.complete &= self.context.feed.live_stamp().is_some();
        stats
    }

    /// The counters, for the driver to add to.
    pub fn counters(&mut self) -> &mut Stats {
        &mut self.stats
    }

    fn epoch(&self) -> Option<u64> {
        self.history.epoch
    }
}
