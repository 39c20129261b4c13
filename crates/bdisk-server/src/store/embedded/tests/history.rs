//! Data directories with a known history.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bdisk_wire::uplink::Point;
use bdisk_wire::{Blob, encode};
use fastrand::Rng;
use tempfile::TempDir;

use crate::Error;
use crate::data_dir::DataDir;
use crate::store::contract::batch;
use crate::store::embedded::journal::{Piece, pieces};
use crate::store::embedded::{Embedded, Loss, META, Meta, RECEIPT, ROW};
use crate::store::{Batch, Record, RunNumber, Store, Stored, disk};

type Writes = Vec<(Vec<u8>, Option<Vec<u8>>)>;
pub(super) type Values = BTreeMap<Vec<u8>, Vec<u8>>;
/// The files of a directory, by their path in it. Copies are made from this, and changes found.
pub(super) type Image = BTreeMap<PathBuf, Vec<u8>>;

pub(super) const JOURNAL: &str = "store/0.jnl";

/// A database that is being written.
pub(super) struct History {
    pub(super) dir: TempDir,
    pub(super) store: Embedded,
    pub(super) number: RunNumber,
    pub(super) last: Point,
    pub(super) commits: Vec<Writes>,
    /// Whether it writes as bdisk 0.1.0 did.
    is_old: bool,
    random: Rng,
}

impl History {
    pub(super) fn new(seed: u64) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = open(dir.path()).unwrap();
        let (number, last) = (store.start().unwrap().0, Point::default());
        let random = Rng::with_seed(seed);
        Self { dir, store, number, last, commits: Vec::new(), is_old: false, random }
    }

    /// One with no mark, and no count in its batches.
    pub(super) fn old(seed: u64) -> Self {
        let Self { dir, store, number, last, commits, random, .. } = Self::new(seed);
        drop(store);
        fs::remove_file(dir.path().join("mark")).unwrap();
        fs::remove_dir_all(dir.path().join("store")).unwrap();
        let store = Embedded::open_unchecked(&dir.path().join("store"), None).unwrap();
        for run in [0, number.run] {
            let meta = Meta { number: RunNumber { run, ..number }, last };
            store.keyspace.insert(META, encode(&meta)).unwrap();
        }
        Self { dir, store, number, last, commits, is_old: true, random }
    }

    /// Writes batches of a commit each, with deletions, and values that span sectors or are compressed.
    pub(super) fn write(&mut self, commits: usize) {
        for _ in 0..commits {
            let random = &mut self.random;
            let writes = (0..random.usize(1..4)).map(|_| {
                let key = format!("key/{:02}", random.u8(..60)).into_bytes();
                let value = match random.u8(..20) {
                    0..3 => None,
                    3 => Some(vec![random.u8(..); 5000]),
                    _ => Some((0..random.usize(..700)).map(|_| random.u8(..)).collect()),
                };
                (key, value)
            });
            let writes = writes.collect::<BTreeMap<_, _>>().into_iter().collect();
            self.commit(writes);
        }
    }

    pub(super) fn commit(&mut self, writes: Writes) {
        let pairs: Vec<_> =
            writes.iter().map(|(key, value)| (&key[..], value.as_deref())).collect();
        let batch = batch(self.last, &[&pairs]);
        if self.is_old {
            self.write_as_old(&batch)
        } else {
            self.store.write(&batch).unwrap()
        }
        self.last = batch.last;
        self.commits.push(writes);
    }

    fn write_as_old(&self, Batch { commits, last, .. }: &Batch) {
        let (mut batch, keyspace) = (self.store.database.batch(), &self.store.keyspace);
        for write in &commits[0].writes {
            let key = [ROW, &write.key].concat();
            match write.value.clone().map(|value| Stored { version: last.timestamp, value }) {
                Some(stored) => batch.insert(keyspace, key, encode(&stored)),
                None => batch.remove(keyspace, key),
            }
        }
        let slot = (last.position.0 as u32).to_be_bytes();
        batch.insert(keyspace, [RECEIPT, &slot].concat(), encode(&commits[0].receipt));
        batch.insert(keyspace, META, encode(&Meta { number: self.number, last: *last }));
        batch.commit().unwrap();
    }

    /// Writes a batch that has no commit.
    pub(super) fn write_record(&self) {
        let records = vec![Record { name: "lease".into(), value: Some(Blob::from("held")) }];
        self.store.write(&Batch { records, ..batch(self.last, &[]) }).unwrap();
    }

    /// Puts all that was written into compressed tables.
    pub(super) fn compact(&self) {
        self.flush();
        self.store.keyspace.major_compact().unwrap();
    }

    pub(super) fn flush(&self) {
        self.store.keyspace.rotate_memtable_and_wait().unwrap();
    }

    /// The directory as kill -9 would leave it.
    pub(super) fn image(&self) -> Image {
        // fjall may be compacting, which a copy must not see half of.
        let mut before = Image::new();
        loop {
            let now = image_of(self.dir.path());
            if now == before {
                return now;
            }
            before = now;
        }
    }

    /// The database without the commits that `losses` name.
    pub(super) fn values(&self, losses: &[Loss]) -> Values {
        let is_lost = |number| {
            losses.iter().any(|loss| match *loss {
                Loss::Reports { first, last } => (first..=last).contains(&number),
                Loss::ReportsAfter { report } => number > report,
                Loss::Keys { .. } => false,
            })
        };
        let kept = (1..).zip(&self.commits).filter(|&(number, _)| !is_lost(number));
        let newest: BTreeMap<_, _> = kept.flat_map(|(_, writes)| writes.clone()).collect();
        newest.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }
}

pub(super) fn open(dir: &Path) -> Result<Embedded, Error> {
    Ok(DataDir::lock(dir)?.open()?.1)
}

pub(super) fn values_of(store: &Embedded) -> Values {
    let rows = store.snapshot().unwrap().1.map(Result::unwrap);
    rows.map(|(key, stored)| (key.to_vec(), stored.value.to_vec())).collect()
}

/// A journal has only a few of the zeros that fill it.
pub(super) fn image_of(dir: &Path) -> Image {
    let (mut image, mut unread) = (Image::new(), vec![dir.to_owned()]);
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            unread.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if let Some((mut bytes, len)) = disk::read_used(&path).unwrap() {
            bytes.resize(len.min(bytes.len() + 1024), 0);
            image.insert(path.strip_prefix(dir).unwrap().into(), bytes);
        }
    }
    image
}

pub(super) fn directory_with(image: &Image) -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    for (name, bytes) in image {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    dir
}

/// Where the batches of a journal start, and where the last ends.
pub(super) fn batch_edges(journal: &[u8]) -> Vec<usize> {
    let used = journal.iter().rposition(|&byte| byte != 0).unwrap() + 1;
    let ends = pieces(&journal[..used]).map(|piece| match piece {
        Piece::Batch(batch) => batch.bytes.end,
        _ => panic!("the journal is damaged"),
    });
    std::iter::once(0).chain(ends).collect()
}

/// Splits the journal before these batches, as fjall does at 64 MB, and removes the first part, as it does once that
/// is in tables.
pub(super) fn rotate_journal(image: &mut Image, splits: [usize; 2]) {
    let mut journal = image.remove(Path::new(JOURNAL)).unwrap();
    let edges = batch_edges(&journal);
    for (number, split) in [(2, splits[1]), (1, splits[0])] {
        image.insert(format!("store/{number}.jnl").into(), journal.split_off(edges[split]));
    }
}
