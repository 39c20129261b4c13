//! Messages longer than a shard.
//!
//! ```text
//! ┌────────┬───────────────────────────┬─────────┬──────────┬───────┐
//! │ kind 0 │ hash of the message    20 │ total 4 │ offset 4 │ bytes │
//! └────────┴───────────────────────────┴─────────┴──────────┴───────┘
//! ```
//!
//! A piece names its message by hash, so the pieces of several airings add up. Without that, a value of a
//! thousand datagrams would never arrive over a lossy link.

use std::collections::BTreeMap;

use rangemap::RangeSet;

use super::Dropped;
use super::tree::{HASH_BYTES, Hash};
use crate::limits;

/// Room for two of the longest messages.
const BUDGET_BYTES: usize = 2 * limits::MESSAGE_BYTES;
/// What a message costs beside its bytes, so that short ones are bounded too.
const BOOKKEEPING_BYTES: usize = 512;

pub(super) struct Piece<'a> {
    pub(super) id: Hash,
    pub(super) total: usize,
    pub(super) offset: usize,
    pub(super) bytes: &'a [u8],
}

impl<'a> Piece<'a> {
    pub(super) const KIND: u8 = 0;
    pub(super) const FIXED_BYTES: usize = 1 + HASH_BYTES + 4 + 4;

    pub(super) fn encode(&self) -> Vec<u8> {
        let (total, offset) = (self.total as u32, self.offset as u32);
        [&[Self::KIND][..], &self.id, &total.to_be_bytes(), &offset.to_be_bytes(), self.bytes]
            .concat()
    }

    pub(super) fn parse(item: &'a [u8]) -> Option<Self> {
        let (id, rest) = item.get(1..)?.split_first_chunk()?;
        let (total, rest) = rest.split_first_chunk()?;
        let (offset, bytes) = rest.split_first_chunk()?;
        let total = u32::from_be_bytes(*total) as usize;
        let offset = u32::from_be_bytes(*offset) as usize;
        let fits = total <= limits::MESSAGE_BYTES && bytes.len() <= total.checked_sub(offset)?;
        (fits && !bytes.is_empty()).then_some(Self { id: *id, total, offset, bytes })
    }
}

struct Partial {
    bytes: Vec<u8>,
    filled: RangeSet<usize>,
}

/// The messages of which some pieces have arrived.
#[derive(Default)]
pub(super) struct Reassembly {
    partial: BTreeMap<Hash, Partial>,
    used_bytes: usize,
}

impl Reassembly {
    /// Adds a piece, and returns the message if that completes it.
    pub(super) fn push(&mut self, piece: &Piece<'_>) -> Result<Option<Vec<u8>>, Dropped> {
        if !self.partial.contains_key(&piece.id) {
            self.make_room(piece);
        }
        let partial = self
            .partial
            .entry(piece.id)
            .or_insert_with(|| Partial { bytes: vec![0; piece.total], filled: RangeSet::new() });
        if partial.bytes.len() != piece.total {
            return Err(Dropped::Malformed);
        }
        let place = piece.offset..piece.offset + piece.bytes.len();
        partial.bytes[place.clone()].copy_from_slice(piece.bytes);
        partial.filled.insert(place);
        let whole = partial.filled.first() == Some(&(0..piece.total));
        Ok(if whole { self.remove(piece.id) } else { None })
    }

    /// Evicts the neighbours of the new hash, which is as good as evicting at random. Evicting the oldest would
    /// drop every message of a long cycle just before its next airing.
    fn make_room(&mut self, piece: &Piece<'_>) {
        self.used_bytes += piece.total + BOOKKEEPING_BYTES;
        while self.used_bytes > BUDGET_BYTES {
            let neighbour = self.partial.range(piece.id..).chain(&self.partial).next();
            let Some((&id, _)) = neighbour else { break };
            self.remove(id);
        }
    }

    fn remove(&mut self, id: Hash) -> Option<Vec<u8>> {
        let partial = self.partial.remove(&id)?;
        self.used_bytes -= partial.bytes.len() + BOOKKEEPING_BYTES;
        Some(partial.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unfinished_messages_stay_within_the_budget() {
        let mut reassembly = Reassembly::default();
        for n in 0..100 {
            let piece = Piece { id: [n; HASH_BYTES], total: 1 << 20, offset: 0, bytes: b"x" };
            assert_eq!(reassembly.push(&piece), Ok(None));
        }
        assert_eq!(reassembly.partial.len(), 33);
        assert!(reassembly.used_bytes <= BUDGET_BYTES);
    }
}
