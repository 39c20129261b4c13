//! Pairs, checked against the limits and grouped into transactions.

use std::collections::HashMap;
use std::ops::Range;

use bdisk_text::Error;
use bdisk_text::units::format_size;
use bdisk_wire::limits::{KEY_BYTES, TRANSACTION_BYTES, TRANSACTION_KEYS, VALUE_BYTES};

use super::batches::Ranking;
use crate::table::quoted;

/// Without `--batch-by`, transactions are small enough not to hold up other writers.
const CHUNK_KEYS: usize = 1_000;
const CHUNK_BYTES: usize = 256 << 10;

/// Prefixes and column names repeat in every row, so a plan can outgrow its file.
const MAX_PLAN_BYTES: u64 = 8 << 30;

/// What an import commits. Every transaction is within the limits and has no key twice.
#[derive(Default)]
pub(crate) struct Plan {
    /// Every key, each followed by its value. One buffer saves two allocations a row.
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// Ranges of `entries`.
    transactions: Vec<Range<usize>>,
    is_ordered: bool,
}

impl Plan {
    /// The number of pairs in all transactions.
    pub(crate) fn pairs(&self) -> usize {
        self.entries.len()
    }

    /// Whether the order of the transactions matters. If not, no key is in two of them.
    pub(super) fn is_ordered(&self) -> bool {
        self.is_ordered
    }

    /// The transactions in the order to commit them, each as its keys and values.
    pub(crate) fn transactions(
        &self,
    ) -> impl ExactSizeIterator<Item = impl ExactSizeIterator<Item = (&[u8], &[u8])>> {
        self.transactions.iter().map(|range| {
            let entries = self.entries[range.clone()].iter();
            entries.map(|entry| (entry.key(&self.bytes), entry.value(&self.bytes)))
        })
    }
}

#[derive(Clone, Copy)]
struct Entry {
    start: usize,
    key_len: u32,
    value_len: u32,
    line: usize,
    batch: usize,
}

impl Entry {
    fn len(&self) -> usize {
        (self.key_len + self.value_len) as usize
    }

    fn key<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start..][..self.key_len as usize]
    }

    fn value<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        &bytes[self.start..][self.key_len as usize..self.len()]
    }
}

/// The pairs of a file in its order, before they are grouped.
#[derive(Default)]
pub(super) struct Draft {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

impl Draft {
    /// Adds the pair whose key is the two parts joined.
    pub(super) fn push(
        &mut self,
        line: usize,
        batch: usize,
        [prefix, key]: [&[u8]; 2],
        value: &[u8],
    ) -> Result<(), Error> {
        let within = |what, len: usize, limit: usize| {
            if len <= limit {
                return Ok(len as u32);
            }
            let limit = format_size(limit as u64);
            let message =
                format!("the {what} is {len} bytes, past the limit of {limit}; shorten it");
            Err(Error::on_line(line, message))
        };
        let key_len = within("key", prefix.len() + key.len(), KEY_BYTES)?;
        let value_len = within("value", value.len(), VALUE_BYTES)?;
        if self.bytes.len() as u64 > MAX_PLAN_BYTES {
            let limit = format_size(MAX_PLAN_BYTES);
            return Err(Error::on_line(line, format!("more than {limit} so far; split the file")));
        }
        self.entries.push(Entry { start: self.bytes.len(), key_len, value_len, line, batch });
        for part in [prefix, key, value] {
            self.bytes.extend_from_slice(part);
        }
        Ok(())
    }

    /// Cuts the pairs into small transactions. Also gives the warning about repeated keys.
    pub(super) fn into_chunks(mut self) -> (Plan, Option<Error>) {
        let repeats = self.drop_repeats();
        let mut transactions: Vec<Range<usize>> = Vec::new();
        let mut bytes = 0;
        for (index, entry) in self.entries.iter().enumerate() {
            bytes += entry.len();
            match transactions.last_mut() {
                Some(open) if open.len() < CHUNK_KEYS && bytes <= CHUNK_BYTES => open.end += 1,
                _ => {
                    transactions.push(index..index + 1);
                    bytes = entry.len();
                }
            }
        }
        (
            Plan { bytes: self.bytes, entries: self.entries, transactions, is_ordered: false },
            repeats,
        )
    }

    /// Makes a transaction of each batch. Also gives the warning about repeated keys.
    pub(super) fn into_batches(
        mut self,
        ranking: &Ranking,
    ) -> Result<(Plan, Option<Error>), Error> {
        for entry in &mut self.entries {
            entry.batch = ranking.ranks[entry.batch];
        }
        self.entries.sort_by_key(|entry| entry.batch);
        let repeats = self.drop_repeats();

        let mut transactions = Vec::new();
        let mut start = 0;
        for batch in self.entries.chunk_by(|a, b| a.batch == b.batch) {
            let bytes: usize = batch.iter().map(Entry::len).sum();
            if batch.len() > TRANSACTION_KEYS || bytes > TRANSACTION_BYTES {
                let message = format!(
                    "the batch {} has {} keys and {}, but a transaction holds at most \
                     {TRANSACTION_KEYS} keys and {}; batch by a finer column, or drop --batch-by",
                    quoted(ranking.label(batch[0].batch)),
                    batch.len(),
                    format_size(bytes as u64),
                    format_size(TRANSACTION_BYTES as u64),
                );
                return Err(Error::on_line(batch[0].line, message));
            }
            transactions.push(start..start + batch.len());
            start += batch.len();
        }
        Ok((
            Plan { bytes: self.bytes, entries: self.entries, transactions, is_ordered: true },
            repeats,
        ))
    }

    /// Keeps the last of each key in each batch.
    fn drop_repeats(&mut self) -> Option<Error> {
        let mut kept = vec![true; self.entries.len()];
        let mut latest = HashMap::with_capacity(self.entries.len());
        let mut first_repeat = None;
        for (index, entry) in self.entries.iter().enumerate() {
            if let Some(earlier) = latest.insert((entry.batch, entry.key(&self.bytes)), index) {
                kept[earlier] = false;
                first_repeat.get_or_insert((self.entries[earlier].line, *entry));
            }
        }
        let (earlier_line, entry) = first_repeat?;
        let dropped = self.entries.len() - latest.len();
        let mut kept = kept.into_iter();
        self.entries.retain(|_| kept.next() == Some(true));

        let key = quoted(&bdisk_text::escape(entry.key(&self.bytes)));
        let message = format!(
            "the key {key} repeats line {earlier_line}; the last row with a key wins \
             (rows dropped: {dropped})"
        );
        Some(Error::on_line(entry.line, message))
    }
}
