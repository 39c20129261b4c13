//! What the server keeps durably, and the contract of a store.

#[cfg(test)]
mod contract;
mod disk;
pub(crate) mod embedded;
pub(crate) mod mark;
pub(crate) mod postgres;

use std::io;

use bdisk_wire::air::Precedes;
use bdisk_wire::uplink::{Commit, Point, Write};
use bdisk_wire::{Blob, CommitId, Lineage, Position, Span, Timestamp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::embedded::Embedded;

/// How many of the latest commits can be recognised when they are sent again.
pub const RECEIPTS_KEPT: u64 = 1 << 18;

/// The current version of a key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stored {
    /// Its WTS.
    pub version: Timestamp,
    /// Its value.
    pub value: Blob,
}

/// The proof that a commit was applied.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    /// The commit.
    pub id: CommitId,
    /// Its place.
    pub point: Point,
}

/// A certified transaction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Accepted {
    /// Its id and place.
    pub receipt: Receipt,
    /// What it read and did not write. Only reports and the log have this.
    pub reads: Vec<Span>,
    /// What it wrote, in key order.
    pub writes: Vec<Write>,
    /// The earlier commits that it is ordered before. Only reports and the log have this.
    pub precedes: Precedes,
}

impl Accepted {
    pub(crate) fn new(commit: Commit, point: Point, precedes: Precedes) -> Self {
        let Commit { id, reads, unchanged, writes, .. } = commit;
        let is_written = |span: &Span| matches!(span, Span::Key(key) if writes.binary_search_by(|w| w.key.cmp(key)).is_ok());
        let reads = reads.into_iter().chain(unchanged).map(|read| read.span);
        let reads = reads.filter(|span| !is_written(span)).collect();
        Self { receipt: Receipt { id, point }, reads, writes, precedes }
    }
}

/// A change to what the server keeps beside the database. To a store, the name and the value are opaque.
///
/// Records belong to an epoch, as receipts do: they are not aired, and a backup leaves them out.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// Up to 64 bytes.
    pub name: Blob,
    /// What replaces the record of that name, or `None` to remove it.
    pub value: Option<Blob>,
}

/// Commits and records that are stored together or not at all.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// In commit order.
    pub commits: Vec<Accepted>,
    /// Each name once.
    pub records: Vec<Record>,
    /// The last position and the newest timestamp, with these commits.
    pub last: Point,
    /// For the followers of a shared store: every later commit is dated above this.
    pub seal: Timestamp,
}

impl Batch {
    /// Whether it changes nothing but the seal.
    pub fn is_empty(&self) -> bool {
        self.commits.is_empty() && self.records.is_empty()
    }
}

/// What the core asks of the store. It has one request out at a time.
#[derive(Debug)]
pub enum StoreRequest {
    /// Make this batch durable.
    Write(Batch),
    /// Read the log of a shared store.
    ReadLog(LogRead),
}

/// A follower's request for the log of a shared store.
#[derive(Clone, Copy, Debug)]
pub struct LogRead {
    /// The last commit that it has.
    pub after: Position,
    /// About how much to read. Unless this is zero, at least one batch is.
    pub bytes: usize,
}

/// The next part of the log.
#[derive(Clone, Debug, Default)]
pub struct Tail {
    /// Whole batches, in commit order.
    pub commits: Vec<Accepted>,
    /// Every commit after these is dated above this.
    pub seal: Timestamp,
    /// Where the log ended.
    pub last: Point,
}

impl Tail {
    /// Whether nothing follows it in the log, if it is the answer to `log_read`.
    pub fn reaches_end(&self, log_read: LogRead) -> bool {
        log_read.after.0 + self.commits.len() as u64 == self.last.position.0
    }
}

/// The latest deletions, which leave no trace in the rows.
#[derive(Clone, Debug, PartialEq)]
pub struct Deletions {
    /// Every deletion that is dated after this is here.
    pub since: Timestamp,
    /// Each key, and the timestamp of the commit that deleted it.
    pub keys: Vec<(Blob, Timestamp)>,
}

/// What a leader starts from, beside the rows.
#[derive(Clone, Debug, Default)]
pub struct RecoveredState {
    /// The last position and the newest timestamp.
    pub last: Point,
    /// Those of the last [`RECEIPTS_KEPT`] commits of this epoch, in commit order.
    pub receipts: Vec<Receipt>,
    /// The name and value of every [`Record`], in the order of their names.
    pub records: Vec<(Blob, Blob)>,
    /// The terms of this epoch, up to the one that has just begun.
    pub lineage: Lineage,
    /// `None` if the store keeps none.
    pub deletions: Option<Deletions>,
}

/// Which epoch a store holds, and how often a server has started on it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RunNumber {
    pub(crate) epoch: u64,
    pub(crate) run: u32,
}

/// The rows at one point, in key order.
pub(crate) type RowStream = Box<dyn Iterator<Item = io::Result<(Blob, Stored)>> + Send>;

/// A durable home for a database. Its methods block.
pub(crate) trait Store: Send + Sync {
    /// Begins a term, after which no earlier one can write. All that it returns is durable.
    fn start(&self) -> io::Result<(RunNumber, RecoveredState)>;

    /// Returns once the whole batch would survive a power cut. After an error it is not called again.
    fn write(&self, batch: &Batch) -> io::Result<()>;

    /// The database between two batches, while further ones are written.
    fn snapshot(&self) -> io::Result<(Point, RowStream)>;
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    bdisk_wire::decode(bytes)
        .map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "the store holds a damaged record"))
}
