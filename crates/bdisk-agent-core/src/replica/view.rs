//! The answer of the replica to a read.

use bdisk_txn::Observation;
use bdisk_wire::{Blob, KeyRange, Timestamp};

/// What a read found.
pub(crate) struct View {
    /// Key, version and value, in key order.
    pub(crate) rows: Vec<(Blob, Timestamp, Blob)>,
    pub(crate) seen: Observation,
}

/// Why a read cannot be answered yet.
pub(crate) enum Need {
    /// A page that starts this range must arrive.
    Data(KeyRange),
    /// The replica cannot vouch for a snapshot before this timestamp.
    Later(Timestamp),
}
