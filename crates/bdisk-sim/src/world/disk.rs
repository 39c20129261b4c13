//! The virtual store. It forgets nothing, so it is also the record of what really happened.

use std::collections::BTreeMap;

use bdisk_server::store::{Accepted, Batch, Books, RECEIPTS_KEPT, Stored};
use bdisk_wire::uplink::Point;
use bdisk_wire::{Blob, Position, Time, Timestamp};

/// A state of the database.
pub type Rows = BTreeMap<Blob, Stored>;

/// A commit on the disk.
#[derive(Clone, Debug)]
pub struct Durable {
    /// Its place and its writes.
    pub accepted: Accepted,
    /// When a server learnt that it was durable, and so could acknowledge it.
    pub known_at: Option<Time>,
}

impl Durable {
    /// Its place.
    pub fn point(&self) -> Point {
        self.accepted.receipt.point
    }

    /// Applies its writes.
    pub fn apply(&self, rows: &mut Rows) {
        let version = self.point().timestamp;
        for write in &self.accepted.writes {
            match write.value.clone() {
                Some(value) => rows.insert(write.key.clone(), Stored { version, value }),
                None => rows.remove(&write.key),
            };
        }
    }
}

/// One unbroken history of the database.
#[derive(Clone, Debug)]
pub struct Epoch {
    /// Its number on the wire.
    pub number: u64,
    /// Where it started.
    pub start: Point,
    /// What it started with.
    pub base: Rows,
    /// What it has added, in commit order.
    pub commits: Vec<Durable>,
}

/// Every epoch so far, and the present state of the last.
pub struct Disk {
    epochs: Vec<Epoch>,
    rows: Rows,
    last: Point,
    records: BTreeMap<Blob, Blob>,
}

impl Disk {
    pub(super) fn new(pairs: Vec<(Blob, Blob)>) -> Self {
        let version = Timestamp(1);
        let rows: Rows =
            pairs.into_iter().map(|(key, value)| (key, Stored { version, value })).collect();
        let last = Point { timestamp: version, ..Point::default() };
        let epoch = Epoch { number: 1, start: last, base: rows.clone(), commits: Vec::new() };
        Self { epochs: vec![epoch], rows, last, records: BTreeMap::new() }
    }

    /// The epochs, oldest first.
    pub fn epochs(&self) -> &[Epoch] {
        &self.epochs
    }

    /// The present epoch.
    pub fn epoch(&self) -> &Epoch {
        self.epochs.last().expect("there is always one")
    }

    /// The durable state.
    pub fn rows(&self) -> &Rows {
        &self.rows
    }

    /// The last position and the newest timestamp that are durable.
    pub fn last(&self) -> Point {
        self.last
    }

    fn commits_mut(&mut self) -> &mut Vec<Durable> {
        &mut self.epochs.last_mut().expect("there is always one").commits
    }

    pub(super) fn write(&mut self, batch: &Batch) {
        for accepted in &batch.commits {
            let commit = Durable { accepted: accepted.clone(), known_at: None };
            commit.apply(&mut self.rows);
            self.commits_mut().push(commit);
        }
        for record in &batch.records {
            match record.value.clone() {
                Some(value) => self.records.insert(record.name.clone(), value),
                None => self.records.remove(&record.name),
            };
        }
        self.last = batch.last;
    }

    /// A server now knows of all that is here up to `through`.
    pub(super) fn reveal(&mut self, now: Time, through: Position) {
        let unknown = self.commits_mut().iter_mut().rev().take_while(|c| c.known_at.is_none());
        unknown.filter(|c| c.point().position <= through).for_each(|c| c.known_at = Some(now));
    }

    pub(super) fn commits(&self, after: Position, through: Position) -> Vec<Accepted> {
        let index = |position: Position| (position.0 - self.epoch().start.position.0) as usize;
        self.epoch().commits[index(after)..index(through)]
            .iter()
            .map(|c| c.accepted.clone())
            .collect()
    }

    pub(super) fn all_rows(&self) -> Vec<(Blob, Stored)> {
        self.rows.clone().into_iter().collect()
    }

    pub(super) fn books(&self) -> Books {
        let commits = &self.epoch().commits;
        let remembered = &commits[commits.len().saturating_sub(RECEIPTS_KEPT as usize)..];
        Books {
            last: self.last,
            receipts: remembered.iter().map(|commit| commit.accepted.receipt).collect(),
            records: self.records.clone().into_iter().collect(),
        }
    }

    /// Starts an epoch from a backup that lacks the last `lost` commits.
    pub(super) fn restore(&mut self, lost: usize) {
        let old = self.epoch();
        let (number, mut start, mut base) = (old.number + 1, old.start, old.base.clone());
        for commit in &old.commits[..old.commits.len().saturating_sub(lost)] {
            commit.apply(&mut base);
            start.raise(commit.point());
        }
        (self.rows, self.last) = (base.clone(), start);
        self.records.clear();
        self.epochs.push(Epoch { number, start, base, commits: Vec::new() });
    }
}
