//! Reads a journal of fjall 3 without changing it, and past damage. fjall's own reader cuts the file at the first.
//!
//! ```text
//! batch: 1 │ items 4 │ sequence number 8 │ item … │ 3 │ XXH3 of the items 8 │ "FJL" 3
//! item:  2 │ is a deletion 1 │ is LZ4 1 │ keyspace 8 │ key bytes 2 │ value bytes 4 │ stored bytes 4 │ key │ value
//! ```
//!
//! Numbers are little-endian. Zeros fill the file behind the last batch.

use std::borrow::Cow;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

/// Ends a batch, and is all that the store's file `version` holds.
pub(super) const MAGIC: &[u8] = b"FJL\x03";
const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;

pub(super) enum Piece<'a> {
    Batch(Batch<'a>),
    /// Bytes that are no batch.
    Damage(Range<usize>),
    /// The same at the end of the file, where they are the start of a batch and the rest was never written or is lost.
    Unfinished(Range<usize>),
}

pub(super) struct Batch<'a> {
    pub(super) bytes: Range<usize>,
    /// The checksum does not cover this.
    pub(super) seqno: u64,
    pub(super) items: Vec<Item<'a>>,
}

pub(super) struct Item<'a> {
    pub(super) key: &'a [u8],
    /// `None` for a deletion.
    stored: Option<&'a [u8]>,
    /// The length of the value, if it is compressed.
    expands_to: Option<usize>,
}

impl<'a> Item<'a> {
    /// `None` for a deletion.
    pub(super) fn value(&self) -> std::io::Result<Option<Cow<'a, [u8]>>> {
        let expand = |stored| match self.expands_to {
            Some(len) => lz4_flex::decompress(stored, len).map(Cow::Owned),
            None => Ok(Cow::Borrowed(stored)),
        };
        self.stored.map(expand).transpose().map_err(std::io::Error::other)
    }
}

/// Takes a journal without the zeros at its end.
pub(super) fn pieces(journal: &[u8]) -> impl Iterator<Item = Piece<'_>> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (start, end) = (next, journal.len());
        if start == end {
            return None;
        }
        let problem = match batch(journal, start) {
            Ok(batch) => {
                next = batch.bytes.end;
                return Some(Piece::Batch(batch));
            }
            Err(problem) => problem,
        };
        let starts_batch = |&at: &usize| journal[at] == START && batch(journal, at).is_ok();
        next = (start + 1..end).find(starts_batch).unwrap_or(end);
        // A damaged length points past the end too, but then the batch has its last bytes.
        Some(if problem == Problem::Short && next == end && !journal.ends_with(MAGIC) {
            Piece::Unfinished(start..end)
        } else {
            Piece::Damage(start..next)
        })
    })
}

#[derive(PartialEq)]
enum Problem {
    Short,
    Wrong,
}

fn batch(journal: &[u8], start: usize) -> Result<Batch<'_>, Problem> {
    let mut reader = Reader(&journal[start..]);
    reader.expect(&[START])?;
    let (count, seqno) = (reader.number(4)?, reader.number(8)?);
    let body = reader.0;
    let items = (0..count).map(|_| reader.item()).collect::<Result<_, _>>()?;
    let body = &body[..body.len() - reader.0.len()];
    reader.expect(&[END])?;
    reader.expect(&xxh3_64(body).to_le_bytes())?;
    reader.expect(MAGIC)?;
    Ok(Batch { bytes: start..journal.len() - reader.0.len(), seqno, items })
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn item(&mut self) -> Result<Item<'a>, Problem> {
        self.expect(&[ITEM])?;
        let (is_deletion, is_compressed) = (self.number(1)? != 0, self.number(1)? != 0);
        let _keyspace = self.take(8)?;
        let (key, value, stored) = (self.number(2)?, self.number(4)?, self.number(4)?);
        let (key, stored) = (self.take(key as usize)?, self.take(stored as usize)?);
        Ok(Item {
            key,
            stored: (!is_deletion).then_some(stored),
            expands_to: is_compressed.then_some(value as usize),
        })
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8], Problem> {
        self.0.split_off(..len).ok_or(Problem::Short)
    }

    fn number(&mut self, len: usize) -> Result<u64, Problem> {
        Ok(self.take(len)?.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn expect(&mut self, bytes: &[u8]) -> Result<(), Problem> {
        if self.take(bytes.len())? == bytes { Ok(()) } else { Err(Problem::Wrong) }
    }
}
