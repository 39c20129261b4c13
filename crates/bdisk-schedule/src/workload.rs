//! Weights as the user gives them, and as the planner and the analysis need them.

use bdisk_text::{Error, escape};

/// About what a page spends on an entry besides its key and value: lengths and a timestamp.
const ENTRY_OVERHEAD_BYTES: u64 = 12;

/// How often a key is read. Weights given for the same key add up.
#[derive(Clone, Debug, PartialEq)]
pub struct Weight {
    /// The key.
    pub key: Vec<u8>,
    /// Reads, in any unit: finite and not negative.
    pub weight: f64,
    /// The size of its value. Where only some sizes are known, their mean stands in for the rest.
    pub value_bytes: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Item<'a> {
    pub(crate) key: &'a [u8],
    /// Its share of all reads.
    pub(crate) share: f64,
    /// Bytes on a page, or 1 in a workload that has no sizes. Never zero.
    pub(crate) size: u64,
}

pub(crate) struct Workload<'a> {
    /// Distinct, in key order, and at least one.
    pub(crate) items: Vec<Item<'a>>,
    pub(crate) has_sizes: bool,
}

impl<'a> Workload<'a> {
    pub(crate) fn new(weights: &'a [Weight]) -> Result<Self, Error> {
        if let Some(bad) = weights.iter().find(|w| !(0.0..=f64::MAX).contains(&w.weight)) {
            let (key, weight) = (escape(&bad.key), bad.weight);
            return Err(Error::new(format!(
                "key {key} has weight {weight}; use a number from 0 up"
            )));
        }
        // Dividing by the largest first keeps the sum finite.
        let largest = weights.iter().map(|w| w.weight).fold(0.0, f64::max);
        if largest == 0.0 {
            return Err(Error::new("no key has a weight above 0; give each key's number of reads"));
        }
        let total: f64 = weights.iter().map(|w| w.weight / largest).sum();

        let sizes = || weights.iter().filter_map(|w| w.value_bytes).map(u64::from);
        let mean_bytes = sizes().sum::<u64>().checked_div(sizes().count() as u64);

        let mut sorted: Vec<_> = weights.iter().collect();
        sorted.sort_by_key(|w| &w.key);
        let item = |rows: &[&'a Weight]| {
            let key = &rows[0].key[..];
            let value_bytes = rows.iter().filter_map(|w| w.value_bytes).max().map(u64::from);
            let on_page = |value_bytes| ENTRY_OVERHEAD_BYTES + key.len() as u64 + value_bytes;
            Item {
                key,
                share: rows.iter().map(|w| w.weight / largest).sum::<f64>() / total,
                size: value_bytes.or(mean_bytes).map_or(1, on_page),
            }
        };
        let items = sorted.chunk_by(|a, b| a.key == b.key).map(item).collect();
        Ok(Self { items, has_sizes: mean_bytes.is_some() })
    }
}
