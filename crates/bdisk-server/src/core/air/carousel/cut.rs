//! Where a page ends.

use bdisk_wire::air::{Page, Row, Value};
use bdisk_wire::{Blob, Edge};

use crate::core::table::weight;
use crate::store::Stored;

/// The message's kind, and what the row count and the length of the end edge can grow by.
const SLACK_BYTES: usize = 6;

/// One page, cut from the front of some rows.
pub(super) struct Cut<'a> {
    pub(super) page: Page<&'a Blob>,
    /// The value of its last row, if no page can hold that.
    pub(super) large: Option<Value>,
    /// Where the next page starts, if any rows are left.
    pub(super) next: Option<Edge>,
    pub(super) weight: u64,
}

impl<'a> Cut<'a> {
    /// Fills the empty `page` up to `room` bytes, with one row at least. Keys that are not its own are only named,
    /// and so are values that would take even a page of their own past `capacity`.
    pub(super) fn new(
        page: Page<&'a Blob>,
        rows: impl Iterator<Item = (&'a Blob, &'a Stored)>,
        is_own: impl Fn(&[u8]) -> bool,
        room: usize,
        capacity: usize,
    ) -> Self {
        let empty_len = bdisk_wire::encoded_len(&page) + SLACK_BYTES;
        let mut len = empty_len;
        let mut cut = Self { page, large: None, next: None, weight: 0 };
        for (key, stored) in rows {
            let value = is_own(key).then_some(&stored.value);
            let row_weight = weight(key, value.map_or(&[], |value| value));
            let mut row = Row { key, version: stored.version, value };
            // If this row is the last, the end edge is at most one byte longer than its key.
            let edge_len = if cut.page.range.is_some() { key.len() + 1 } else { 0 };
            let is_large = empty_len + row.encoded_len() + edge_len > capacity;
            let large = row.value.take_if(|_| is_large);

            len += row.encoded_len();
            if let Some(last) = cut.page.rows.last()
                && (len + edge_len > room || cut.large.is_some())
            {
                let next = Edge::Before(separator(last.key, key));
                if let Some(range) = &mut cut.page.range {
                    range.end = next.clone();
                }
                cut.next = Some(next);
                break;
            }
            cut.large = large.map(|value| Value {
                key: key.clone(),
                version: row.version,
                value: value.clone(),
            });
            cut.weight += row_weight;
            cut.page.rows.push(row);
        }
        cut
    }
}

/// The shortest key that is after `last` and not after `next`.
fn separator(last: &[u8], next: &[u8]) -> Blob {
    let context = last.iter().zip(next).take_while(|(a, b)| a == b).count();
    next[..=context].into()
}
