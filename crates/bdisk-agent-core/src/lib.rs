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
mod operations;
mod page_pull;
mod recovery;
mod replica;
mod roaming;
mod runs;
mod saved;
mod stats;
mod transactions;
mod txn;
mod uplink;
mod waiter;
mod wake;
mod watcher;

use std::collections::{BTreeMap, VecDeque};
use std::task::Poll;
use std::time::Duration;

use bdisk_txn::Protocol;
use bdisk_wire::air::{Intervals, Notice};
use bdisk_wire::block::Unpacker;
use bdisk_wire::uplink::Point;
use bdisk_wire::{Position, Time, Timestamp};

pub use self::config::Config;
use self::context::Context;
pub use self::entry::{Change, Committed, Entry, Event, Mark};
pub use self::error::{Error, ErrorKind, Result};
use self::history::History;
pub use self::interest::{Interest, Unopened};
pub use self::log::LogEvent;
use self::page_pull::PagePull;
use self::replica::Replica;
use self::roaming::Roaming;
use self::runs::Runs;
pub use self::saved::{Saved, SavedChanges};
pub use self::stats::Stats;
pub use self::txn::Mode;
use self::txn::Txn;
pub use self::uplink::CallId;
use self::uplink::Uplink;
pub use self::uplink::refused;
pub use self::waiter::{TxnId, Waiter, WatchId};
pub use self::wake::Wake;
use self::wake::Wakes;
use self::watcher::Watcher;

/// One agent.
///
/// ```text
/// shards ──▶ Unpacker ──▶ Feed ──▶ Replica ◀── transactions, watches
///                          ▲                        │
/// replies ──▶ Uplink ──────┘ pulled pages           └──▶ Uplink ──▶ requests
/// ```
///
/// Inputs are named `handle_*` and outputs `poll_*`; the other methods only look. After every input or output,
/// drain [`poll_wake`](Self::poll_wake) and [`poll_log`](Self::poll_log).
///
/// - The receiver listens to each cell in which the core has an [`interest`](Self::interest), and gives it
///   [shards](Self::handle_shard).
/// - The uplink driver connects to the core's [`cell`](Self::cell) if it [`wants_uplink`](Self::wants_uplink), hangs up
///   unless it [`is_connected`](Self::is_connected), and sends what [`poll_request`](Self::poll_request) gives. It
///   does so when woken, and at the [`uplink_deadline`](Self::uplink_deadline).
/// - An application's operation that is `Pending` is polled again when its [`Waiter`] is woken, and at its
///   [`deadline`](Self::deadline).
pub struct Core {
    context: Context,
    unpacker: Unpacker,
    roaming: Roaming,
    /// The runs of the cell that the agent is in.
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
    ask_for_repeats_at: Option<Time>,
    /// When to ask for the difference from the frozen copy.
    ask_for_changes_at: Option<Time>,
    page_pull: PagePull,
    /// When a greeting was last asked for, and whether that is still to be done.
    welcome_asked: Option<(Time, bool)>,
    notice: Option<Notice>,
    intervals: Option<Intervals>,
    /// Mirrors to start from, until the server is heard.
    saved: Option<Saved>,
    saved_is_wrong: bool,
    jitter: fastrand::Rng,
    stats: Stats,
    wakes: Wakes,
    log: VecDeque<LogEvent>,
    /// The loss of the uplink has been logged, and its return has not.
    has_lost_uplink: bool,
}

impl Core {
    /// An agent that has heard nothing. `secret` is random, and its own.
    pub fn new(now: Time, config: Config, secret: [u8; 32]) -> Self {
        let seed = bdisk_wire::CommitId::derive(&secret, 0).0;
        Self {
            wakes: Wakes::new(config.first_cell % config.cells.max(1)),
            has_lost_uplink: false,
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
            ask_for_repeats_at: None,
            ask_for_changes_at: None,
            page_pull: PagePull::default(),
            welcome_asked: None,
            notice: None,
            intervals: None,
            saved: None,
            saved_is_wrong: false,
            jitter: fastrand::Rng::with_seed(u64::from_be_bytes(std::array::from_fn(|i| seed[i]))),
            stats: Stats::default(),
        }
    }

    /// Tells what the host's wall clock shows at `now`. Unlike `now`, that may be set forward or back.
    pub fn handle_wall_clock(&mut self, now: Time, wall: Time) {
        self.wall_lead_us = wall.minus(now);
    }

    fn wall(&self, now: Time) -> Time {
        now.shifted(self.wall_lead_us)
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

    /// The age of the replica; `None` until the server is heard.
    pub fn age(&self, now: Time) -> Option<Duration> {
        self.context.age(now)
    }

    /// What the server last said of its disks.
    pub fn notice(&self) -> Option<&Notice> {
        self.notice.as_ref()
    }

    /// The longest silence on the report group of the agent's cell, if that has announced a slow schedule.
    pub fn heartbeat(&self) -> Option<Duration> {
        self.intervals.map(|intervals| Duration::from_micros(intervals.heartbeat_us))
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

    fn epoch(&self) -> Option<u64> {
        self.history.epoch
    }
}
