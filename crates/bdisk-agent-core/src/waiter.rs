//! The names of operations that can wait.

use crate::uplink::CallId;

/// Names a transaction from its beginning to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TxnId(pub(crate) u64);

/// Names a watch from its beginning to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WatchId(pub(crate) u64);

/// Whoever has polled the core and found it `Pending`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waiter {
    /// A transaction, in a read or in its commit.
    Txn(TxnId),
    /// A sync.
    Sync(CallId),
    /// A watch.
    Watch(WatchId),
    /// Everyone who waits for a mark.
    Mark,
    /// Everyone who waits for the mirrors to load.
    Ready,
}

impl From<TxnId> for Waiter {
    fn from(id: TxnId) -> Self {
        Self::Txn(id)
    }
}

impl From<CallId> for Waiter {
    fn from(id: CallId) -> Self {
        Self::Sync(id)
    }
}

impl From<WatchId> for Waiter {
    fn from(id: WatchId) -> Self {
        Self::Watch(id)
    }
}
