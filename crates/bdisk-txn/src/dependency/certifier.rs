//! The server half: validation, and a list for each version.

use std::collections::BTreeMap;
use std::sync::Arc;

use bdisk_wire::uplink::{Commit, Dependencies, Point};
use bdisk_wire::{Blob, Position, Time, Timestamp};

use super::merge;
use crate::spans::SpanMap;
use crate::{NotAccepted, Placed, Settings, occ};

/// Once this much has been added, the lists start anew.
const BUDGET_BYTES: usize = 64 << 20;
const BOOKKEEPING_BYTES: usize = 96;

pub(crate) struct Certifier {
    validation: occ::Certifier,
    window: usize,
    lists: Lists,
}

#[derive(Default)]
struct Lists {
    /// For each key, that of the commit that last wrote or deleted it.
    writers: BTreeMap<Blob, Arc<Dependencies>>,
    /// Those of the commits that read a span, merged. They precede whoever writes there next.
    readers: SpanMap<Arc<Dependencies>>,
    /// Nothing is known about the commits up to this one.
    forgotten: Timestamp,
    added_bytes: usize,
}

impl Certifier {
    pub(crate) fn new(start: Point, settings: &Settings) -> Self {
        let lists = Lists { forgotten: start.timestamp, ..Lists::default() };
        Self { validation: occ::Certifier::new(start), window: settings.window, lists }
    }
}

impl Lists {
    /// The commit's own writes, and the lists of all that directly precede it.
    fn derive(&self, commit: &Commit, timestamp: Timestamp, window: usize) -> Dependencies {
        let keys = || commit.writes.iter().map(|write| &write.key);
        let seen = commit.all_reads().flat_map(|read| read.span.entries(&self.writers));
        let overwritten = keys().filter_map(|key| self.writers.get(key));
        let readers = keys().flat_map(|key| self.readers.covering(key));
        let earlier = seen.map(|(_, list)| list).chain(overwritten).chain(readers);

        let writes = keys().map(|key| (key.clone(), timestamp)).collect();
        let mut list = Dependencies::default();
        merge(&mut list, &Dependencies { writes, cut: self.forgotten }, window);
        // The keys of one commit share its list.
        let distinct: BTreeMap<_, _> = earlier.map(|list| (Arc::as_ptr(list), list)).collect();
        distinct.values().for_each(|earlier| merge(&mut list, earlier, window));
        list
    }

    fn record(&mut self, commit: &Commit, list: Arc<Dependencies>, window: usize) {
        self.added_bytes += bytes(&list);
        for read in commit.all_reads() {
            let readers = self.readers.entry(&read.span);
            if **readers == Dependencies::default() {
                *readers = list.clone();
            } else {
                merge(Arc::make_mut(readers), &list, window);
                self.added_bytes += bytes(readers);
            }
            self.added_bytes += read.span.bytes().len() + BOOKKEEPING_BYTES;
        }
        for write in &commit.writes {
            self.readers.remove_key(&write.key);
            self.writers.insert(write.key.clone(), list.clone());
            self.added_bytes += write.key.len() + BOOKKEEPING_BYTES;
        }
    }
}

/// The keys' own bytes are shared, and counted where they are written.
fn bytes(list: &Dependencies) -> usize {
    BOOKKEEPING_BYTES + list.writes.capacity() * size_of::<(Blob, Timestamp)>()
}

impl crate::Certifier for Certifier {
    fn certify(
        &mut self,
        now: Time,
        commit: &Commit,
        position: Position,
    ) -> Result<Placed, NotAccepted> {
        let placed = self.validation.certify(now, commit, position)?;
        let mut list = self.lists.derive(commit, placed.timestamp, self.window);
        list.writes.shrink_to_fit();
        self.lists.record(commit, Arc::new(list), self.window);
        if self.lists.added_bytes > BUDGET_BYTES {
            self.lists = Lists { forgotten: placed.timestamp, ..Lists::default() };
        }
        Ok(placed)
    }

    fn seal(&mut self, now: Time, limit: Timestamp) -> Timestamp {
        self.validation.seal(now, limit)
    }

    fn configure(&mut self, settings: &Settings) {
        self.window = settings.window;
    }

    fn dependencies(&self, key: &[u8]) -> Option<Dependencies> {
        self.lists.writers.get(key).map(|list| Dependencies::clone(list))
    }
}
