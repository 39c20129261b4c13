//! Which keys are on the adaptive disk: those written or pulled most recently.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_schedule::{Adaptive, Schedule};
use bdisk_wire::{Blob, Time};

use crate::core::table::Table;
use crate::store::Stored;

pub(super) struct Recent {
    /// The disk's place in the schedule.
    pub(super) disk: usize,
    limits: Adaptive,
    touched: BTreeMap<Blob, Time>,
    oldest_first: BTreeSet<(Time, Blob)>,
}

impl Recent {
    /// `None` if the schedule has no adaptive disk.
    pub(super) fn new(schedule: &Schedule) -> Option<Self> {
        let mut disks = schedule.disks().iter().enumerate();
        let (disk, limits) = disks.find_map(|(index, disk)| Some((index, disk.adaptive?)))?;
        Some(Self { disk, limits, touched: BTreeMap::new(), oldest_first: BTreeSet::new() })
    }

    /// Puts the current row of a key on the disk, or takes a deleted one off.
    pub(super) fn touch(&mut self, now: Time, key: &Blob, row: Option<Stored>, rows: &mut Table) {
        if let Some(earlier) = self.touched.insert(key.clone(), now) {
            self.oldest_first.remove(&(earlier, key.clone()));
        }
        self.oldest_first.insert((now, key.clone()));
        rows.set(key, row);
        self.expire(now, rows);
    }

    pub(super) fn expire(&mut self, now: Time, rows: &mut Table) {
        while let Some((touched, key)) = self.oldest_first.first()
            && (self.touched.len() > self.limits.keys || *touched + self.limits.linger <= now)
        {
            rows.set(key, None);
            self.touched.remove(key);
            self.oldest_first.pop_first();
        }
    }
}
