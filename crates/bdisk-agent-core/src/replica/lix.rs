//! LIX eviction (Acharya, Alonso, Franklin and Zdonik): what is read rarely and aired often is cheapest to lose.
//!
//! There is a least-recently-used chain for each disk speed, and only the ends of the chains are compared.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_wire::{Blob, Time};

/// How much the latest interval between reads counts in the estimate.
const WEIGHT: f64 = 0.25;

#[derive(Clone, Copy)]
struct Usage {
    speed: u16,
    last_read: Time,
    reads_per_us: f64,
}

impl Usage {
    /// The estimate if the key were read now.
    fn estimate(self, now: Time) -> f64 {
        let interval_us = now.since(self.last_read).as_micros().max(1) as f64;
        WEIGHT / interval_us + (1.0 - WEIGHT) * self.reads_per_us
    }
}

#[derive(Default)]
pub(super) struct Lix {
    usage: BTreeMap<Blob, Usage>,
    chains: BTreeMap<u16, BTreeSet<(Time, Blob)>>,
}

impl Lix {
    pub(super) fn read(&mut self, now: Time, key: &Blob) {
        let usage = match self.remove(key) {
            Some(old) => Usage { last_read: now, reads_per_us: old.estimate(now), ..old },
            None => Usage { speed: 1, last_read: now, reads_per_us: 0.0 },
        };
        self.insert(key, usage);
    }

    pub(super) fn set_speed(&mut self, key: &Blob, speed: u16) {
        if let Some(usage) = self.remove(key) {
            self.insert(key, Usage { speed: speed.max(1), ..usage });
        }
    }

    fn insert(&mut self, key: &Blob, usage: Usage) {
        self.chains.entry(usage.speed).or_default().insert((usage.last_read, key.clone()));
        self.usage.insert(key.clone(), usage);
    }

    pub(super) fn forget(&mut self, key: &Blob) {
        self.remove(key);
    }

    fn remove(&mut self, key: &Blob) -> Option<Usage> {
        let usage = self.usage.remove(key)?;
        self.chains.get_mut(&usage.speed)?.remove(&(usage.last_read, key.clone()));
        Some(usage)
    }

    /// The key with the lowest read rate over air rate.
    pub(super) fn cheapest(&self, now: Time, may_evict: impl Fn(&Blob) -> bool) -> Option<Blob> {
        let ends =
            self.chains.values().filter_map(|chain| chain.iter().find(|(_, key)| may_evict(key)));
        let worth = |key: &Blob| self.usage[key].estimate(now) / f64::from(self.usage[key].speed);
        ends.map(|(_, key)| key).min_by(|a, b| worth(a).total_cmp(&worth(b))).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads `slow` every 100 µs and `fast`, which is aired eight times as often, every `period`.
    fn victim(period: u64) -> Blob {
        let (slow, fast) = (Blob::from("slow"), Blob::from("fast"));
        let mut lix = Lix::default();
        for time in 0..=2000 {
            if time % 100 == 0 {
                lix.read(Time(time), &slow);
            }
            if time % period == 0 {
                lix.read(Time(time), &fast);
                lix.set_speed(&fast, 8);
            }
        }
        lix.cheapest(Time(2050), |_| true).unwrap()
    }

    #[test]
    fn a_key_that_comes_round_soon_goes_first_though_it_is_read_more() {
        assert_eq!(victim(50), "fast".into());
    }

    #[test]
    fn a_key_that_is_read_far_more_stays_though_it_comes_round_soon() {
        assert_eq!(victim(2), "slow".into());
    }
}
