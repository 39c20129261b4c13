//! Single keys outside the mirrors, within a budget.

use std::collections::BTreeMap;

use bdisk_wire::air::{Page, Row, Value, Written};
use bdisk_wire::uplink::Dependencies;
use bdisk_wire::{Blob, Position, Span, Time, Timestamp};

use super::difference::Difference;
use super::lix::Lix;
use super::versions::Versions;
use super::view::{Need, View};

/// About what a key takes here and in the eviction order, beside its bytes.
const BOOKKEEPING_BYTES: usize = 192;

enum State {
    /// Asked for at this position. Reports since have not written it, so any page as of then or later is current.
    Wanted(Position),
    /// Current, with its history from this timestamp on.
    Loaded(Timestamp),
}

struct Slot {
    state: State,
    /// Reads that are waiting for it. While there are any, it is not evicted.
    holders: usize,
}

pub(super) struct Cache {
    budget_bytes: usize,
    slots: BTreeMap<Blob, Slot>,
    /// For keys that were pulled with a list: the version that it belongs to, and the list.
    lists: BTreeMap<Blob, (Timestamp, Dependencies)>,
    /// Of the slots and their lists.
    slot_bytes: usize,
    wanted: usize,
    versions: Versions,
    lix: Lix,
    pub(super) hits: u64,
    pub(super) misses: u64,
    pub(super) evictions: u64,
}

impl Cache {
    pub(super) fn new(budget_bytes: usize) -> Self {
        Self {
            budget_bytes,
            slots: BTreeMap::new(),
            lists: BTreeMap::new(),
            slot_bytes: 0,
            wanted: 0,
            versions: Versions::default(),
            lix: Lix::default(),
            hits: 0,
            misses: 0,
            evictions: 0,
        }
    }

    /// A read of `key` begins.
    pub(super) fn hold(&mut self, now: Time, key: &Blob, position: Position) {
        let slot = self.slots.entry(key.clone()).or_insert_with(|| {
            self.slot_bytes += slot_bytes(key);
            self.wanted += 1;
            Slot { state: State::Wanted(position), holders: 0 }
        });
        slot.holders += 1;
        match self.view(key, Timestamp::MAX) {
            Ok(_) => self.hits += 1,
            Err(_) => self.misses += 1,
        }
        self.lix.read(now, key);
    }

    /// A read of `key` has ended.
    pub(super) fn release(&mut self, now: Time, key: &Blob) {
        let slot = self.slots.get_mut(key).expect("a held key is never removed");
        slot.holders -= 1;
        if slot.holders == 0 && matches!(slot.state, State::Wanted(_)) {
            self.remove(key);
        }
        self.evict(now);
    }

    pub(super) fn restart(&mut self, position: Position) {
        self.versions = Versions::default();
        let lists = std::mem::take(&mut self.lists);
        self.slot_bytes -= lists.values().map(|(_, list)| list_bytes(list)).sum::<usize>();
        self.slots.values_mut().for_each(|slot| slot.state = State::Wanted(position));
        self.wanted = self.slots.len();
        let idle: Vec<_> =
            self.slots.iter().filter(|(_, s)| s.holders == 0).map(|(k, _)| k.clone()).collect();
        idle.iter().for_each(|key| self.remove(key));
    }

    /// Goes on from `position`, to which `difference` leads.
    pub(super) fn catch_up(&mut self, difference: &Difference, position: Position) {
        for slot in self.slots.values_mut() {
            if let State::Wanted(since) = &mut slot.state {
                *since = position;
            }
        }
        for (key, timestamp, content) in difference.writes() {
            if let Some(Slot { state: State::Loaded(horizon), .. }) = self.slots.get_mut(key) {
                *horizon = timestamp.max(*horizon);
                self.versions.catch_up(key, timestamp, content);
            }
        }
    }

    pub(super) fn has_loaded(&self) -> bool {
        self.slots.len() > self.wanted
    }

    pub(super) fn write(&mut self, write: &Written, timestamp: Timestamp) {
        let Some(slot) = self.slots.get_mut(&write.key) else { return };
        if matches!(slot.state, State::Wanted(_)) {
            slot.state = State::Loaded(timestamp);
            self.wanted -= 1;
        }
        self.versions.write(&write.key, timestamp, write.content.clone(), true);
    }

    pub(super) fn page(&mut self, page: &Page) {
        if !self.wants_pages() {
            return;
        }
        let is_answered = |slot: &Slot| matches!(slot.state, State::Wanted(since) if since <= page.stamp.position);
        for row in &page.rows {
            let Some(slot) = self.slots.get_mut(&row.key) else { continue };
            if is_answered(slot) {
                slot.state = State::Loaded(row.version);
                self.wanted -= 1;
                self.versions.load(std::slice::from_ref(row));
            } else {
                self.versions.fill_from(row);
            }
            if row.value.is_some() {
                self.lix.set_speed(&row.key, page.speed);
            }
        }
        let Some(range) = &page.range else { return };
        let slots = self.slots.range_mut::<[u8], _>(bdisk_wire::bounds(range));
        for (_, slot) in slots.filter(|(_, slot)| is_answered(slot)) {
            slot.state = State::Loaded(page.deleted);
            self.wanted -= 1;
            self.versions.load_absence(page.deleted);
        }
    }

    pub(super) fn set_dependencies(&mut self, row: &Row, dependencies: Dependencies) {
        if self.slots.contains_key(&row.key) {
            self.forget_list(&row.key);
            self.slot_bytes += list_bytes(&dependencies);
            self.lists.insert(row.key.clone(), (row.version, dependencies));
        }
    }

    pub(super) fn dependencies(&self, key: &Blob, version: Timestamp) -> Option<&Dependencies> {
        self.lists.get(key).filter(|(listed, _)| *listed == version).map(|(_, list)| list)
    }

    fn forget_list(&mut self, key: &Blob) {
        self.slot_bytes -= self.lists.remove(key).map_or(0, |(_, list)| list_bytes(&list));
    }

    pub(super) fn value(&mut self, value: &Value) {
        self.versions.fill(&value.key, value.version, &value.value);
    }

    pub(super) fn prune(&mut self, now: Time, floors: [Timestamp; 2]) {
        super::versions::prune(&mut self.versions, floors);
        self.evict(now);
    }

    /// The key must be held.
    pub(super) fn view(&self, key: &Blob, at: Timestamp) -> Result<View, Need> {
        let span = Span::Key(key.clone());
        match self.slots[key].state {
            State::Wanted(_) => Err(Need::Data(span.range())),
            State::Loaded(horizon) => self.versions.view(&span, at, horizon),
        }
    }

    fn evict(&mut self, now: Time) {
        while self.bytes() > self.budget_bytes
            && let Some(key) = self.lix.cheapest(now, |key| self.slots[key].holders == 0)
        {
            self.remove(&key);
            self.evictions += 1;
        }
    }

    fn remove(&mut self, key: &Blob) {
        if let Some(Slot { state: State::Wanted(_), .. }) = self.slots.remove(key) {
            self.wanted -= 1;
        }
        self.slot_bytes -= slot_bytes(key);
        self.forget_list(key);
        self.versions.remove(key);
        self.lix.forget(key);
    }

    pub(super) fn wants_pages(&self) -> bool {
        self.wanted > 0 || self.versions.lacks_values()
    }

    pub(super) fn bytes(&self) -> usize {
        self.slot_bytes + self.versions.latest_bytes()
    }

    pub(super) fn versions(&self) -> &Versions {
        &self.versions
    }
}

fn slot_bytes(key: &[u8]) -> usize {
    BOOKKEEPING_BYTES + key.len()
}

fn list_bytes(list: &Dependencies) -> usize {
    let writes = list.writes.iter().map(|write| size_of_val(write) + write.0.len());
    BOOKKEEPING_BYTES + writes.sum::<usize>()
}
