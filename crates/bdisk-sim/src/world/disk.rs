//! The virtual store. It forgets nothing, so it is also the record of what really happened.

use std::collections::BTreeMap;

use bdisk_server::store::{Accepted, Batch, Deletions, RECEIPTS_KEPT, RecoveredState, Stored};
use bdisk_wire::uplink::Point;
use bdisk_wire::{Blob, Lineage, Position, Time, Timestamp};

/// A state of the database.
pub type StoredRows = BTreeMap<Blob, Stored>;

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
    pub fn apply(&self, rows: &mut StoredRows) {
        let version = self.point().timestamp;
        for write in &self.accepted.writes {
            match write.value.clone() {
                Some(value) => rows.insert(write.key.clone(), Stored { version, value }),
                None => rows.remove(&write.key),
            };
        }
    }
}

/// One unbroken history of the database. A restore begins another, and so does a store that is rolled back.
#[derive(Clone, Debug)]
pub struct Epoch {
    /// Its place among all, from 1.
    pub number: u64,
    /// Its number on the wire, which stays the same when the store is rolled back.
    pub on_the_wire: u64,
    /// How many of its commits are those of the one before, which was rolled back to them.
    pub inherited: usize,
    /// Where it started.
    pub start: Point,
    /// What it started with.
    pub base: StoredRows,
    /// What it has added, in commit order.
    pub commits: Vec<Durable>,
}

/// Every epoch so far, and the present state of the last.
pub struct Disk {
    epochs: Vec<Epoch>,
    rows: StoredRows,
    last: Point,
    records: BTreeMap<Blob, Blob>,
    /// The terms that the store holds: the id of each, where it began, and the number of its run.
    terms: Vec<([u8; 8], Position, u32)>,
    /// The epoch in which each term ever began.
    epoch_of_term: BTreeMap<[u8; 8], u64>,
}

impl Disk {
    pub(super) fn new(pairs: Vec<(Blob, Blob)>) -> Self {
        let version = Timestamp(1);
        let rows: StoredRows =
            pairs.into_iter().map(|(key, value)| (key, Stored { version, value })).collect();
        let last = Point { timestamp: version, ..Point::default() };
        let epoch = Epoch {
            number: 1,
            on_the_wire: 1,
            inherited: 0,
            start: last,
            base: rows.clone(),
            commits: Vec::new(),
        };
        Self {
            epochs: vec![epoch],
            rows,
            last,
            records: BTreeMap::new(),
            terms: Vec::new(),
            epoch_of_term: BTreeMap::new(),
        }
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
    pub fn rows(&self) -> &StoredRows {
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

    pub(super) fn begin_term(&mut self, id: [u8; 8], run: u32) {
        self.terms.push((id, self.last.position, run));
        self.epoch_of_term.insert(id, self.epoch().number);
    }

    pub(super) fn lineage(&self) -> Lineage {
        let mut lineage = Lineage::default();
        self.terms.iter().for_each(|&(id, after, _)| lineage.begin_term(id, after));
        lineage
    }

    /// The number of the epoch that an agent is in, by its number on the wire and its lineage; 0 for none.
    pub(super) fn epoch_of(&self, on_the_wire: u64, lineage: Option<&Lineage>) -> u64 {
        let last_term = lineage.and_then(|lineage| lineage.writer_of(Position(u64::MAX)));
        let first = self.epochs.iter().find(|epoch| epoch.on_the_wire == on_the_wire);
        let by_term = last_term.and_then(|term| self.epoch_of_term.get(&term).copied());
        by_term.or(first.map(|epoch| epoch.number)).unwrap_or(0)
    }

    pub(super) fn recovered(&self) -> RecoveredState {
        let commits = &self.epoch().commits;
        let remembered = &commits[commits.len().saturating_sub(RECEIPTS_KEPT as usize)..];
        RecoveredState {
            last: self.last,
            receipts: remembered.iter().map(|commit| commit.accepted.receipt).collect(),
            records: self.records.clone().into_iter().collect(),
            lineage: self.lineage(),
            deletions: Some(self.deletions()),
        }
    }

    fn deletions(&self) -> Deletions {
        let mut keys = Vec::new();
        for commit in &self.epoch().commits {
            let deleted = commit.accepted.writes.iter().filter(|write| write.value.is_none());
            keys.extend(deleted.map(|write| (write.key.clone(), commit.point().timestamp)));
        }
        Deletions { since: self.epoch().start.timestamp, keys }
    }

    /// Starts an epoch from a backup that lacks the last `lost` commits.
    pub(super) fn restore(&mut self, lost: usize) {
        let Epoch { number, on_the_wire, .. } = self.go_back(lost);
        let (start, base) = (self.last, self.rows.clone());
        let (on_the_wire, inherited, commits) = (on_the_wire + 1, 0, Vec::new());
        self.epochs.push(Epoch { number, on_the_wire, inherited, start, base, commits });
        self.terms.clear();
    }

    /// Goes back to a copy that lacks the last `lost` commits. Returns the last run that the copy knows of.
    pub(super) fn roll_back(&mut self, lost: usize) -> u32 {
        let epoch = self.go_back(lost);
        // No age can be asked to account for a commit that the store itself has lost.
        for earlier in self.epochs.iter_mut().filter(|e| e.on_the_wire == epoch.on_the_wire) {
            earlier.commits.iter_mut().skip(epoch.inherited).for_each(|lost| lost.known_at = None);
        }
        self.epochs.push(epoch);
        self.terms.retain(|&(_, after, _)| after < self.last.position);
        self.terms.last().map_or(0, |&(.., run)| run)
    }

    /// Undoes the last `lost` commits, and returns an epoch of those that are left.
    fn go_back(&mut self, lost: usize) -> Epoch {
        let mut epoch = self.epoch().clone();
        epoch.commits.truncate(epoch.commits.len().saturating_sub(lost));
        (epoch.number, epoch.inherited) = (epoch.number + 1, epoch.commits.len());
        (self.rows, self.last) = (epoch.base.clone(), epoch.start);
        for commit in &epoch.commits {
            commit.apply(&mut self.rows);
            self.last.raise(commit.point());
        }
        self.records.clear();
        epoch
    }
}
