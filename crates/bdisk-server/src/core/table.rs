//! Rows in key order, with a running total of their size.

use std::collections::BTreeMap;

use bdisk_wire::{Blob, KeyRange, bounds};

use crate::store::Stored;

/// About what a row takes in a page beside its key and value.
const ROW_BYTES: usize = 8;

#[derive(Default)]
pub(super) struct Table {
    rows: BTreeMap<Blob, Stored>,
    bytes: u64,
    value_bytes: u64,
}

/// The share of a turn that a row takes.
pub(super) fn weight(key: &[u8], value: &[u8]) -> u64 {
    (key.len() + value.len() + ROW_BYTES) as u64
}

impl Table {
    pub(super) fn new(rows: impl IntoIterator<Item = (Blob, Stored)>) -> Self {
        let rows: BTreeMap<_, _> = rows.into_iter().collect();
        Self {
            bytes: rows.iter().map(|(key, row)| weight(key, &row.value)).sum(),
            value_bytes: rows.values().map(|row| row.value.len() as u64).sum(),
            rows,
        }
    }

    /// Writes or deletes a row, and returns the one that was there.
    pub(super) fn set(&mut self, key: &Blob, row: Option<Stored>) -> Option<Stored> {
        let old = match row {
            Some(row) => {
                self.bytes += weight(key, &row.value);
                self.value_bytes += row.value.len() as u64;
                self.rows.insert(key.clone(), row)
            }
            None => self.rows.remove(key),
        }?;
        self.bytes -= weight(key, &old.value);
        self.value_bytes -= old.value.len() as u64;
        Some(old)
    }

    pub(super) fn range<'a>(
        &'a self,
        range: &KeyRange,
    ) -> impl Iterator<Item = (&'a Blob, &'a Stored)> + use<'a> {
        self.rows.range::<[u8], _>(bounds(range))
    }

    pub(super) fn get(&self, key: &Blob) -> Option<&Stored> {
        self.rows.get(key)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Blob, &Stored)> {
        self.rows.iter()
    }

    pub(super) fn len(&self) -> u64 {
        self.rows.len() as u64
    }

    /// The weight of all rows.
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The part of that which is values.
    pub(super) fn value_bytes(&self) -> u64 {
        self.value_bytes
    }
}
