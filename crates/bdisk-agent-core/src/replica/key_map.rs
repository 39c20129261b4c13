//! A map that finds a key by hash and also keeps its keys in order.
//!
//! Reads and reports look up single keys, where a tree of a million costs several cache misses. Only scans and new
//! keys need the order, so that is kept apart, as four bytes a key. A mirror that loads mostly adds to the end, so
//! every search of the order tries that first.

use std::collections::{BTreeMap, btree_map};
use std::hash::BuildHasher;
use std::ops::{Bound, Range};

use bdisk_wire::Blob;
use hashbrown::HashTable;

use super::chunks::Chunks;

const RUN_KEYS: usize = 128;

pub(super) struct KeyMap<V> {
    /// In no order. The other two hold places in this.
    entries: Chunks<(Blob, V)>,
    by_hash: HashTable<u32>,
    /// Sorted runs, each under a key that none of its own is before. The first is under the empty key.
    runs: BTreeMap<Blob, Vec<u32>>,
    /// Seeded at random against chosen keys. Nothing that can be observed depends on it.
    hasher: foldhash::fast::RandomState,
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self {
            entries: Chunks::new(),
            by_hash: HashTable::new(),
            runs: BTreeMap::from([(Blob::default(), Vec::new())]),
            hasher: Default::default(),
        }
    }
}

impl<V> KeyMap<V> {
    pub(super) fn len(&self) -> usize {
        self.by_hash.len()
    }

    fn place(&self, key: &[u8]) -> Option<u32> {
        let is_it = |&place: &u32| *self.entries[place].0 == *key;
        self.by_hash.find(self.hasher.hash_one(key), is_it).copied()
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&V> {
        self.place(key).map(|place| &self.entries[place].1)
    }

    pub(super) fn get_mut(&mut self, key: &[u8]) -> Option<&mut V> {
        self.place(key).map(|place| &mut self.entries[place].1)
    }

    /// Returns the value that was there.
    pub(super) fn insert(&mut self, key: &Blob, value: V) -> Option<V> {
        if let Some(old) = self.get_mut(key) {
            return Some(std::mem::replace(old, value));
        }
        self.extend([(key.clone(), value)]);
        None
    }

    /// Adds entries whose keys are not here, and differ. It is quickest if they are neighbours, in order.
    pub(super) fn extend(&mut self, new: impl IntoIterator<Item = (Blob, V)>) {
        let first = self.entries.len();
        new.into_iter().for_each(|entry| self.entries.push(entry));
        let end = self.entries.len();
        self.add_hashes(first..end);
        let mut next = first;
        while next < end {
            next = self.add_neighbours(next..end);
        }
    }

    fn add_hashes(&mut self, mut places: Range<u32>) {
        // A table that grows by itself cells the entries at random. Filling a new one cells them in order.
        if self.by_hash.capacity() < places.end as usize {
            self.by_hash = HashTable::with_capacity(places.end as usize * 3 / 2);
            places.start = 0;
        }
        let hash = |&place: &u32| self.hasher.hash_one(&*self.entries[place].0);
        for place in places {
            self.by_hash.insert_unique(hash(&place), place, hash);
        }
    }

    /// Puts the first of `places` in order, with those after it that fall into the same gap. Returns the next.
    fn add_neighbours(&mut self, places: Range<u32>) -> u32 {
        let key = |place: u32| &self.entries[place].0;
        let first = key(places.start);
        let next_run = self.runs_after(first).next().map(|(start, _)| start.clone());
        let (_, run, index) = find(&mut self.runs, &self.entries, first);
        let limit = run.get(index).map(|&place| key(place)).or(next_run.as_ref());
        let is_apart = |&place: &u32| {
            key(place) < key(place - 1) || limit.is_some_and(|limit| limit <= key(place))
        };
        let most = places.end.min(places.start.saturating_add(RUN_KEYS as u32));
        let end = (places.start + 1..most).find(is_apart).unwrap_or(most);

        if run.len() + (end - places.start) as usize <= RUN_KEYS {
            run.splice(index..index, places.start..end);
            return end;
        }
        // Pages bring keys in order, so keys at the end of a run start the next and leave that one full.
        let whole: Vec<_> = run[..index]
            .iter()
            .copied()
            .chain(places.start..end)
            .chain(run[index..].iter().copied())
            .collect();
        let (kept, rest) = whole.split_at(if index == run.len() { index } else { whole.len() / 2 });
        kept.clone_into(run);
        let mut next = Vec::with_capacity(RUN_KEYS);
        next.extend(rest);
        self.runs.insert(key(rest[0]).clone(), next);
        end
    }

    pub(super) fn remove(&mut self, key: &Blob) -> Option<V> {
        let is_it = |&place: &u32| self.entries[place].0 == *key;
        let (place, _) =
            self.by_hash.find_entry(self.hasher.hash_one(&**key), is_it).ok()?.remove();
        let (start, run, index) = find(&mut self.runs, &self.entries, key);
        run.remove(index);
        if run.is_empty() && !start.is_empty() {
            let start = start.clone();
            self.runs.remove(&start);
        }

        // The last entry moves into the hole.
        let last = self.entries.len() - 1;
        if place != last {
            let moved = &self.entries[last].0;
            let by_hash =
                self.by_hash.find_mut(self.hasher.hash_one(&**moved), |&other| other == last);
            *by_hash.expect("every entry is in the table") = place;
            let (_, run, index) = find(&mut self.runs, &self.entries, moved);
            run[index] = place;
        }
        Some(self.entries.swap_remove(place).1)
    }

    fn runs_after<'a>(&'a self, key: &Blob) -> btree_map::Range<'a, Blob, Vec<u32>> {
        match self.runs.last_key_value() {
            Some((last, _)) if last <= key => btree_map::Range::default(),
            _ => self.runs.range::<Blob, _>((Bound::Excluded(key), Bound::Unbounded)),
        }
    }

    /// Whether any key is here from `first` through `last`.
    pub(super) fn has_between(&self, first: &Blob, last: &Blob) -> bool {
        self.from(first).next().is_some_and(|(key, _)| key <= last)
    }

    /// The entries at and after `start`, in order.
    pub(super) fn from<'a>(
        &'a self,
        start: &Blob,
    ) -> impl Iterator<Item = (&'a Blob, &'a V)> + use<'a, V> {
        let last = self.runs.last_key_value().filter(|(last, _)| *last <= start);
        let (first, run) =
            last.or_else(|| self.runs.range::<Blob, _>(..=start).next_back()).expect(FIRST_RUN);
        let later = self.runs_after(first);
        run[index_in(run, &self.entries, start)..].iter().chain(later.flat_map(|(_, run)| run)).map(
            |&place| {
                let (key, value) = &self.entries[place];
                (key, value)
            },
        )
    }
}

const FIRST_RUN: &str = "no key is before the first run";

/// The run in which `key` is or belongs, and where in it.
fn find<'a, V>(
    runs: &'a mut BTreeMap<Blob, Vec<u32>>,
    entries: &Chunks<(Blob, V)>,
    key: &Blob,
) -> (&'a Blob, &'a mut Vec<u32>, usize) {
    let found = match runs.last_key_value() {
        Some((last, _)) if last <= key => runs.iter_mut().next_back(),
        _ => runs.range_mut::<Blob, _>(..=key).next_back(),
    };
    let (start, run) = found.expect(FIRST_RUN);
    let index = index_in(run, entries, key);
    (start, run, index)
}

fn index_in<V>(run: &[u32], entries: &Chunks<(Blob, V)>, key: &Blob) -> usize {
    let is_before = |&place: &u32| entries[place].0 < *key;
    if run.last().is_some_and(is_before) { run.len() } else { run.partition_point(is_before) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_as_an_ordered_map() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut map, mut model) = (KeyMap::default(), BTreeMap::new());
        for step in 0..30_000 {
            // In order, then at random while growing, then at random while shrinking.
            let number = if step < 1000 { step } else { random.u32(..1500) };
            let key = Blob::from(format!("{number:04}").trim_end_matches('0'));
            if step >= 1000 && random.u32(..30_000) < step {
                assert_eq!(map.remove(&key), model.remove(&key));
            } else {
                assert_eq!(map.insert(&key, step), model.insert(key.clone(), step));
            }
            assert_eq!((map.len(), map.get(&key)), (model.len(), model.get(&key)));
            if step % 100 == 0 {
                assert!(map.from(&key).eq(model.range(key.clone()..)), "at step {step}");
            }
        }
    }

    #[test]
    fn batches_fall_into_place_however_they_interleave() {
        let mut random = fastrand::Rng::with_seed(2);
        let (mut map, mut model) = (KeyMap::default(), BTreeMap::new());
        for step in 0..300 {
            let numbers =
                (random.usize(..20_000)..).step_by(random.usize(1..4)).take(random.usize(..300));
            let keys = numbers.map(|number| Blob::from(format!("{number:05}").as_str()));
            let mut batch: Vec<_> =
                keys.filter(|key| !model.contains_key(key)).map(|key| (key, step)).collect();
            if step % 10 == 0 {
                random.shuffle(&mut batch);
            }
            map.extend(batch.clone());
            model.extend(batch);
            assert!(map.from(&Blob::default()).eq(&model), "at step {step}");
        }
        assert!(map.runs.values().all(|run| run.len() <= RUN_KEYS));
        for (key, step) in model {
            assert_eq!(map.remove(&key), Some(step));
        }
    }
}
