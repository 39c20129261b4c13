//! The embedded store, on fjall.
//!
//! One keyspace holds everything, so that one journal write and one sync cover a batch:
//!
//! | key | value |
//! | --- | --- |
//! | `d`, a slot of a ring, 4 bytes | a [deletion](deletions) |
//! | `e` | since when deletions have been noted |
//! | `k`, the key | [`Stored`] |
//! | `m` | [`Meta`] |
//! | `n` | [`Count`] |
//! | `r`, the position modulo [`RECEIPTS_KEPT`], 4 bytes | [`Receipt`] |
//! | `t` | [`Lineage`] |
//! | `x`, the name | the value of a [`Record`](super::Record) |
//!
//! fjall takes any damage to a journal for a torn write, cuts the file there and opens. So it gets to see a store only
//! after a [`Survey`] has found it whole.

mod deletions;
mod journal;
mod loss;
mod salvage;
mod survey;
mod tables;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use bdisk_wire::uplink::Point;
use bdisk_wire::{Blob, Lineage, encode};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::deletions::Ring;
pub use self::loss::Loss;
pub(crate) use self::salvage::salvage;
pub(crate) use self::survey::Survey;
use super::mark::{self, MarkFile};
use super::{
    Batch, RECEIPTS_KEPT, Receipt, RecoveredState, RowStream, RunNumber, Store, Stored, decode,
};

const ROW: &[u8] = b"k";
const META: &[u8] = b"m";
const COUNT: &[u8] = b"n";
const RECEIPT: &[u8] = b"r";
const LINEAGE: &[u8] = b"t";
const RECORD: &[u8] = b"x";

/// The server reads the store only at its start and for backups.
const CACHE_BYTES: u64 = 4 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall allows. The journal is replayed at every start.
const JOURNAL_BYTES: u64 = 64 << 20;
const ROWS_PER_BULK_WRITE: usize = 4096;
/// How much of the damage an error names.
const DAMAGE_NAMED: usize = 3;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Meta {
    number: RunNumber,
    last: Point,
}

/// Written with every batch, so that a missing one shows.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Count {
    /// With this one.
    batches: u64,
    /// Whether the store has a [`Mark`], as it does from its first start on.
    has_mark: bool,
}

/// How far the store had come at the last acknowledgement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub(super) epoch: u64,
    pub(super) last: Point,
    /// Batches are counted because one that holds only records leaves `last` as it is.
    pub(super) batches: u64,
}

impl mark::Content for Mark {
    const MAGIC: &[u8] = b"bdisk mark\n";
    const BODY_BYTES: usize = 120;
}

/// Where a store is.
pub(crate) struct Files {
    /// The directory of fjall.
    pub(crate) store: PathBuf,
    /// Beside it, so that it outlasts whatever befalls the whole of that directory.
    pub(crate) mark: PathBuf,
}

pub(crate) struct Embedded {
    database: Database,
    keyspace: Keyspace,
    number: Mutex<Option<RunNumber>>,
    batches: Mutex<u64>,
    deletions: Mutex<Ring>,
    /// `None` while the store is made.
    mark: Option<MarkFile<Mark>>,
}

impl Embedded {
    /// Fails with `InvalidData`, and changes nothing, if the store may lack an acknowledged batch.
    pub(crate) fn open(files: &Files) -> io::Result<Self> {
        let Survey { mut damage, torn, epoch, .. } = Survey::of(files)?;
        if !damage.is_empty() {
            damage.truncate(DAMAGE_NAMED);
            return Err(io::Error::new(io::ErrorKind::InvalidData, damage.join("; ")));
        }
        // fjall cuts off some torn writes by itself, but fails at others.
        for (journal, whole_bytes) in torn {
            tracing::warn!("dropping an unfinished write at the end of {}", journal.display());
            let journal = File::options().write(true).open(journal)?;
            journal.set_len(whole_bytes)?;
            journal.sync_all()?;
        }
        // It fails too without this file, which holds nothing.
        File::options().append(true).create(true).open(files.store.join("lock"))?;
        let mark = MarkFile::open(&files.mark, &Mark { epoch, ..Mark::default() })?;
        Self::open_unchecked(&files.store, Some(mark))
    }

    fn open_unchecked(path: &Path, mark: Option<MarkFile<Mark>>) -> io::Result<Self> {
        let database = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(JOURNAL_BYTES)
            .open()
            .map_err(plain)?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        let keyspace = database.keyspace("bdisk", options).map_err(plain)?;
        let count = keyspace.get(COUNT).map_err(plain)?.map(|bytes| decode::<Count>(&bytes));
        let batches = Mutex::new(count.transpose()?.map_or(0, |count| count.batches));
        Ok(Self {
            database,
            keyspace,
            number: Mutex::new(None),
            batches,
            deletions: Mutex::default(),
            mark,
        })
    }

    /// Makes a store in an empty directory. It is usable only once this has returned.
    pub(crate) fn create(
        path: &Path,
        epoch: u64,
        last: Point,
        mut rows: impl Iterator<Item = io::Result<(Blob, Stored)>>,
    ) -> io::Result<()> {
        let store = Self::open_unchecked(path, None)?;
        loop {
            let mut batch = store.database.batch();
            for row in rows.by_ref().take(ROWS_PER_BULK_WRITE) {
                let (key, stored) = row?;
                batch.insert(&store.keyspace, [ROW, &key].concat(), encode(&stored));
            }
            if batch.is_empty() {
                return store.finish(batch, Meta { number: RunNumber { epoch, run: 0 }, last });
            }
            store.count(&mut batch);
            batch.commit().map_err(plain)?;
        }
    }

    /// Gives the batch its number, and returns that.
    fn count(&self, batch: &mut fjall::OwnedWriteBatch) -> u64 {
        let mut batches = self.batches.lock();
        *batches += 1;
        let count = Count { batches: *batches, has_mark: self.mark.is_some() };
        batch.insert(&self.keyspace, COUNT, encode(&count));
        count.batches
    }

    /// Syncs the journal, and with it whatever was written before. Then moves the mark.
    fn finish(&self, mut batch: fjall::OwnedWriteBatch, meta: Meta) -> io::Result<()> {
        batch.insert(&self.keyspace, META, encode(&meta));
        let batches = self.count(&mut batch);
        batch.durability(Some(PersistMode::SyncData)).commit().map_err(plain)?;
        let mark = Mark { epoch: meta.number.epoch, last: meta.last, batches };
        self.mark.as_ref().map_or(Ok(()), |file| file.write(&mark))
    }

    fn meta(&self, snapshot: &fjall::Snapshot) -> io::Result<Meta> {
        let bytes = snapshot.get(&self.keyspace, META).map_err(plain)?;
        decode(&bytes.ok_or_else(|| io::Error::other("the store is missing or was emptied"))?)
    }
}

impl Store for Embedded {
    fn start(&self) -> io::Result<(RunNumber, RecoveredState)> {
        let snapshot = self.database.snapshot();
        let mut meta = self.meta(&snapshot)?;
        meta.number.run += 1;
        let stored = snapshot.get(&self.keyspace, LINEAGE).map_err(plain)?;
        let mut lineage: Lineage = stored.as_deref().map(decode).transpose()?.unwrap_or_default();
        lineage.begin_term(bdisk_net::random(), meta.last.position);
        let mut batch = self.database.batch();
        batch.insert(&self.keyspace, LINEAGE, encode(&lineage));
        let (ring, deletions, (key, origin)) = Ring::open(&snapshot, &self.keyspace, &meta)?;
        batch.insert(&self.keyspace, key, origin);
        *self.deletions.lock() = ring;
        // After kill -9 the journal may end in a batch that was written but never synced. This syncs it.
        self.finish(batch, meta)?;
        *self.number.lock() = Some(meta.number);

        let receipts = snapshot.prefix(&self.keyspace, RECEIPT);
        let receipts = receipts.map(|item| decode(&item.value().map_err(plain)?));
        let mut receipts: Vec<Receipt> = receipts.collect::<io::Result<_>>()?;
        receipts.sort_unstable_by_key(|receipt| receipt.point.position);
        let records = snapshot.prefix(&self.keyspace, RECORD).map(|item| {
            let (name, value) = item.into_inner().map_err(plain)?;
            Ok((name[RECORD.len()..].into(), value[..].into()))
        });
        let records = records.collect::<io::Result<_>>()?;
        Ok((
            meta.number,
            RecoveredState {
                last: meta.last,
                receipts,
                records,
                lineage,
                deletions: Some(deletions),
            },
        ))
    }

    fn write(&self, batch: &Batch) -> io::Result<()> {
        let number = self.number.lock().expect("the server starts the store before it writes");
        // All items of a fjall batch share one sequence number, so each key must be in it once.
        let mut items = BTreeMap::new();
        for commit in &batch.commits {
            let Point { position, timestamp: version } = commit.receipt.point;
            for write in &commit.writes {
                let stored = write.value.clone().map(|value| encode(&Stored { version, value }));
                items.insert([ROW, &write.key].concat(), stored);
                if write.value.is_none() {
                    let (slot, deletion) =
                        self.deletions.lock().note(&write.key, version, batch.last.timestamp);
                    items.insert(slot, Some(deletion));
                }
            }
            // A ring of slots needs no deletions, and so leaves no tombstones.
            let slot = (position.0 % RECEIPTS_KEPT) as u32;
            items.insert([RECEIPT, &slot.to_be_bytes()].concat(), Some(encode(&commit.receipt)));
        }
        for record in &batch.records {
            items.insert([RECORD, &record.name].concat(), record.value.as_deref().map(Vec::from));
        }
        let mut journal = self.database.batch();
        for (key, value) in items {
            match value {
                Some(value) => journal.insert(&self.keyspace, key, value),
                None => journal.remove(&self.keyspace, key),
            }
        }
        self.finish(journal, Meta { number, last: batch.last })
    }

    fn snapshot(&self) -> io::Result<(Point, RowStream)> {
        let snapshot = self.database.snapshot();
        let rows = snapshot.prefix(&self.keyspace, ROW).map(|item| {
            let (key, value) = item.into_inner().map_err(plain)?;
            Ok((key[ROW.len()..].into(), decode(&value)?))
        });
        Ok((self.meta(&snapshot)?.last, Box::new(rows)))
    }
}

/// The cause in words: fjall displays its errors in their debug form.
fn plain(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        fjall::Error::Poisoned => {
            io::Error::other("a write in the background failed; is the disk full?")
        }
        other => io::Error::other(other),
    }
}
