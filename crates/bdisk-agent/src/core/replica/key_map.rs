//! A map that finds a key by hash and also keeps its keys in order.
//!
//! Reads and reports look up single keys, where a tree of a million costs several cache misses. Only scans and new
//! keys need the order, so that is kept apart, as four bytes a key.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Bound;

use bdisk_wire::Blob;
use hashbrown::HashTable;

const RUN_KEYS: usize = 128;

pub(super) struct KeyMap<V> {
    /// In no order. The other two hold places in this.
    entries: Vec<(Blob, V)>,
    by_hash: HashTable<u32>,
    /// Sorted runs, each under a key that none of its own is before. The first is under the empty key.
    runs: BTreeMap<Blob, Vec<u32>>,
    /// Seeded at random against chosen keys. Nothing that can be observed depends on it.
    hasher: foldhash::fast::RandomState,
}

impl<V> Default for KeyMap<V> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            by_hash: HashTable::new(),
            runs: BTreeMap::from([(Blob::default(), Vec::new())]),
            hasher: Default::default(),
        }
    }
}

impl<V> KeyMap<V> {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    fn place(&self, key: &[u8]) -> Option<usize> {
        let is_it = |&place: &u32| *self.entries[place as usize].0 == *key;
        self.by_hash.find(self.hasher.hash_one(key), is_it).map(|&place| place as usize)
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
        let place = u32::try_from(self.entries.len()).expect("memory runs out long before");
        let Self { entries, by_hash, hasher, .. } = self;
        entries.push((key.clone(), value));
        let hash = |&place: &u32| hasher.hash_one(&*entries[place as usize].0);
        by_hash.insert_unique(hash(&place), place, hash);

        let (_, run, index) = find(&mut self.runs, &self.entries, key);
        if run.len() < RUN_KEYS {
            run.insert(index, place);
            return None;
        }
        // Pages bring keys in order, so a key at the end of a run starts the next and leaves that one full.
        let split = if index == RUN_KEYS { RUN_KEYS } else { RUN_KEYS / 2 };
        let mut rest = run.split_off(split);
        match index.checked_sub(split) {
            Some(index) => rest.insert(index, place),
            None => run.insert(index, place),
        }
        self.runs.insert(self.entries[rest[0] as usize].0.clone(), rest);
        None
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> Option<V> {
        let is_it = |&place: &u32| *self.entries[place as usize].0 == *key;
        let (place, _) = self.by_hash.find_entry(self.hasher.hash_one(key), is_it).ok()?.remove();
        let (start, run, index) = find(&mut self.runs, &self.entries, key);
        run.remove(index);
        if run.is_empty() && !start.is_empty() {
            let start = start.clone();
            self.runs.remove(&start);
        }

        // The last entry moves into the hole.
        let last = self.entries.len() as u32 - 1;
        if place != last {
            let moved = &*self.entries[last as usize].0;
            let by_hash =
                self.by_hash.find_mut(self.hasher.hash_one(moved), |&other| other == last);
            *by_hash.expect("every entry is in the table") = place;
            let (_, run, index) = find(&mut self.runs, &self.entries, moved);
            run[index] = place;
        }
        Some(self.entries.swap_remove(place as usize).1)
    }

    /// The entries at and after `start`, in order.
    pub(super) fn from<'a>(
        &'a self,
        start: &[u8],
    ) -> impl Iterator<Item = (&'a Blob, &'a V)> + use<'a, V> {
        let (first, run) = self.runs.range::<[u8], _>(up_to(start)).next_back().expect(FIRST_RUN);
        let later = self.runs.range::<Blob, _>((Bound::Excluded(first), Bound::Unbounded));
        run[index_in(run, &self.entries, start)..].iter().chain(later.flat_map(|(_, run)| run)).map(
            |&place| {
                let (key, value) = &self.entries[place as usize];
                (key, value)
            },
        )
    }
}

const FIRST_RUN: &str = "no key is before the first run";

fn up_to(key: &[u8]) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Unbounded, Bound::Included(key))
}

/// The run in which `key` is or belongs, and where in it.
fn find<'a, V>(
    runs: &'a mut BTreeMap<Blob, Vec<u32>>,
    entries: &[(Blob, V)],
    key: &[u8],
) -> (&'a Blob, &'a mut Vec<u32>, usize) {
    let (start, run) = runs.range_mut::<[u8], _>(up_to(key)).next_back().expect(FIRST_RUN);
    let index = index_in(run, entries, key);
    (start, run, index)
}

fn index_in<V>(run: &[u32], entries: &[(Blob, V)], key: &[u8]) -> usize {
    let is_before = |&place: &u32| *entries[place as usize].0 < *key;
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
}
