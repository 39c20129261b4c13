//! Judges what applications saw against what the disk holds.
//!
//! It replays the durable commits of each epoch in serial order, and demands that every committed transaction
//! and every watch saw states of that order. It shares no logic with a protocol, and assumes of one only that
//! versions are the timestamps of their writers and that timestamps give the serial order, except where a commit
//! says which earlier ones it precedes.

mod applied;
mod order;
mod transactions;

use std::collections::BTreeMap;

use bdisk_wire::uplink::Write;
use bdisk_wire::{Blob, Position, Span, Time, Timestamp};

use self::order::SerialOrder;
use crate::world::{AgentId, Disk, StoredRows};

/// A broken promise, in words.
pub type Violation = String;

/// Every update writes its number, in decimal, to a key with this prefix. That finds it on the disk.
pub const MARKER_PREFIX: &str = "txn/";

/// What applications did and saw.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// In the order in which they ended. A transaction's number is its own to choose.
    pub txns: Vec<Txn>,
    /// Every watch.
    pub watches: Vec<Watch>,
}

/// One transaction.
#[derive(Clone, Debug)]
pub struct Txn {
    /// Unique in the trace.
    pub number: u64,
    /// The handle that ran it.
    pub agent: AgentId,
    /// How many transactions of the trace had ended when it began.
    pub began_after: usize,
    /// The epoch that it read from; 0 if it read nothing.
    pub epoch: u64,
    /// Its steps.
    pub ops: Vec<Op>,
    /// What it was told.
    pub outcome: Outcome,
}

/// One step of a [`Txn`].
#[derive(Clone, Debug)]
pub enum Op {
    /// A get or a scan.
    Read {
        /// What it asked for.
        span: Span,
        /// What it got.
        rows: StoredRows,
        /// By the age that came with them, the rows have every commit acknowledged before this time.
        current_at: Time,
    },
    /// A put or a delete.
    Write(Write),
    /// A key that must not have been written since a mark.
    Unchanged {
        /// The key.
        key: Blob,
        /// The mark was at or before this position.
        since: Position,
        /// What a snapshot showed of the key after the mark. The commit must not hide a later write.
        seen: Option<Blob>,
    },
    /// A sync, before the transaction began, when the server had reached this position.
    Synced(Position),
}

/// How a [`Txn`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The server accepted it with this timestamp.
    Accepted(Timestamp),
    /// It committed at the agent.
    Local,
    /// It was told that nothing was committed.
    Failed,
    /// It may have committed.
    Unknown,
}

/// One watch.
#[derive(Clone, Debug)]
pub struct Watch {
    /// The handle that ran it.
    pub agent: AgentId,
    /// What it watched.
    pub prefix: Blob,
    /// Its change sets, each with the agent's epoch at the time.
    pub events: Vec<(u64, Vec<Write>)>,
}

impl Watch {
    /// Its state after each event, with the epoch.
    pub fn states(&self) -> impl Iterator<Item = (u64, BTreeMap<Blob, Blob>)> {
        self.events.iter().scan(BTreeMap::new(), |state, (epoch, changes)| {
            for change in changes {
                match change.value.clone() {
                    Some(value) => state.insert(change.key.clone(), value),
                    None => state.remove(&change.key),
                };
            }
            Some((*epoch, state.clone()))
        })
    }
}

/// Returns the first violation.
pub fn check(disk: &Disk, trace: &Trace) -> Result<(), Violation> {
    let orders: BTreeMap<_, _> =
        disk.epochs().iter().map(|epoch| (epoch.number, SerialOrder::new(epoch))).collect();
    transactions::check(&orders, &trace.txns)?;
    trace.watches.iter().try_for_each(|watch| check_watch(&orders, watch))
}

/// A watch goes through states of the serial order, and only forwards.
fn check_watch(orders: &BTreeMap<u64, SerialOrder<'_>>, watch: &Watch) -> Result<(), Violation> {
    let span = Span::Prefix(watch.prefix.clone());
    let mut places = BTreeMap::new();
    for (index, (epoch, told)) in watch.states().enumerate() {
        let place = places.entry(epoch).or_insert(0);
        let is_told =
            |state: &StoredRows| within(state, &span).map(|(k, row)| (k, &row.value)).eq(&told);
        *place += orders[&epoch].states[*place..].iter().position(is_told).ok_or_else(|| {
            format!(
                "event {index} of agent {}'s watch of {:?} leads to no later state of the serial order",
                watch.agent.0, watch.prefix
            )
        })?;
    }
    Ok(())
}

/// The rows of a state that a span covers.
pub fn within<'a>(
    state: &'a StoredRows,
    span: &'a Span,
) -> impl Iterator<Item = (&'a Blob, &'a bdisk_server::store::Stored)> {
    state.range::<Blob, _>(span.bytes()..).take_while(|(key, _)| span.contains(key))
}
