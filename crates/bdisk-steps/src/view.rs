//! What a step sees: the source, under the writes of earlier steps, under its own.

use std::collections::BTreeMap;
use std::mem::take;
use std::rc::Rc;

use bdisk_text::escape;
use bdisk_wire::offline::{Digest, Seen, digest};
use bdisk_wire::uplink::Write;
use bdisk_wire::{Blob, Span, limits};

use crate::{READ_ROWS, Rows, SCAN_ROWS, Source};

/// The most bytes that a transaction reads, all of which are hashed.
const READ_BYTES: usize = 64 << 20;
/// The most reads of a transaction: each is validated once, and may be made once more.
const READS: usize = 2 * limits::TRANSACTION_KEYS;
/// The most keys that they pass over, counting repeats and keys that the transaction has deleted.
const VISITS: usize = 40 * READ_ROWS;

/// New values by key, with `None` for a deletion.
pub type Changes = BTreeMap<Blob, Option<Blob>>;

pub(crate) fn within<'a, V>(
    map: &'a BTreeMap<Blob, V>,
    span: &'a Span,
) -> impl Iterator<Item = (&'a Blob, &'a V)> {
    map.range::<Blob, _>(span.bytes()..).take_while(|(key, _)| span.contains(key))
}

/// Applies to `rows` those of `changes` that lie in `span`.
pub fn overlay(mut rows: Rows, changes: &Changes, span: &Span) -> Rows {
    for (key, value) in within(changes, span) {
        match value {
            Some(value) => rows.insert(key.clone(), value.clone()),
            None => rows.remove(key),
        };
    }
    rows
}

pub(crate) struct View {
    source: Rc<dyn Source>,
    earlier: Changes,
    rows_read: usize,
    bytes_read: usize,
    spans_read: usize,
    visits: usize,
    reads: BTreeMap<Span, Digest>,
    writes: Changes,
    bytes_written: usize,
}

impl View {
    pub(crate) fn new(source: Rc<dyn Source>) -> Self {
        Self {
            source,
            earlier: Changes::new(),
            rows_read: 0,
            bytes_read: 0,
            spans_read: 0,
            visits: 0,
            reads: BTreeMap::new(),
            writes: Changes::new(),
            bytes_written: 0,
        }
    }

    /// What lies beneath the running step.
    fn beneath(&mut self, span: &Span) -> Result<Rows, String> {
        limits::check_key(span.bytes()).map_err(|exceeded| exceeded.to_string())?;
        let rows = match span {
            Span::Key(key) if self.earlier.contains_key(key) => Rows::new(),
            _ => self.source.read(span)?,
        };
        if rows.len() > SCAN_ROWS {
            let prefix = escape(span.bytes());
            return Err(format!("the prefix {prefix} has over 10,000 keys; scan a longer one"));
        }
        let changed = within(&self.earlier, span).chain(within(&self.writes, span));
        self.visits += rows.len() + changed.count();
        if self.visits > VISITS {
            return Err("the transaction has read over 4,000,000 keys; scan outside loops".into());
        }
        Ok(overlay(rows, &self.earlier, span))
    }

    fn hash(&mut self, rows: &Rows) -> Result<Digest, String> {
        self.spans_read += 1;
        if self.spans_read > READS {
            return Err(limits::Exceeded::TransactionKeys.to_string());
        }
        self.rows_read += rows.len();
        self.bytes_read += rows.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>();
        if self.rows_read > READ_ROWS || self.bytes_read > READ_BYTES {
            return Err("the transaction reads over 100,000 keys or 64 MiB; split it".into());
        }
        Ok(digest(rows))
    }

    /// Whether an earlier read would see the same now. If that cannot be told, running the step says why.
    pub(crate) fn holds(&mut self, seen: &Seen) -> bool {
        self.beneath(&seen.span).and_then(|rows| self.hash(&rows)) == Ok(seen.digest)
    }

    pub(crate) fn read(&mut self, span: Span) -> Result<Rows, String> {
        if matches!(&span, Span::Key(key) if self.writes.contains_key(key)) {
            return Ok(overlay(Rows::new(), &self.writes, &span));
        }
        let rows = self.beneath(&span)?;
        if !self.reads.contains_key(&span) {
            let digest = self.hash(&rows)?;
            self.reads.insert(span.clone(), digest);
            limits::check_transaction(self.reads.len(), 0).map_err(|e| e.to_string())?;
        }
        Ok(overlay(rows, &self.writes, &span))
    }

    pub(crate) fn write(&mut self, key: &str, value: Option<&str>) -> Result<(), limits::Exceeded> {
        let value_bytes = value.unwrap_or_default().as_bytes();
        limits::check_key(key.as_bytes())?;
        limits::check_value(value_bytes)?;
        self.bytes_written += key.len() + value_bytes.len();
        self.writes.insert(key.into(), value.map(Blob::from));
        limits::check_transaction(self.earlier.len() + self.writes.len(), self.bytes_written)
    }

    /// What the running step has read and written.
    pub(crate) fn end_step(&mut self) -> (Vec<Seen>, Vec<Write>) {
        let reads = take(&mut self.reads).into_iter().map(|(span, digest)| Seen { span, digest });
        let writes = take(&mut self.writes).into_iter().map(|(key, value)| Write { key, value });
        (reads.collect(), writes.collect())
    }

    /// Lets later steps see these writes.
    pub(crate) fn apply(&mut self, writes: &[Write]) {
        self.earlier.extend(writes.iter().map(|write| (write.key.clone(), write.value.clone())));
    }
}
