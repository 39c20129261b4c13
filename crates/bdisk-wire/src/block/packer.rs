//! Messages into shards.
//!
//! A shard is a run of items, each a 16-bit big-endian length and a message or a piece of one. A length of zero,
//! or the end, ends it.

use std::collections::VecDeque;

use super::Dropped;
use super::pieces::Piece;
use crate::crypto::digest;

const LENGTH_BYTES: usize = 2;

/// Fills shards with messages, in order. A message that no shard can hold is cut into pieces.
pub struct Packer {
    shard_bytes: usize,
    closed: VecDeque<Vec<u8>>,
    open: Vec<u8>,
}

impl Packer {
    /// A packer for shards of at most this size.
    pub fn new(shard_bytes: usize) -> Self {
        Self { shard_bytes, closed: VecDeque::new(), open: Vec::new() }
    }

    /// Changes the size of the shards that are started from now on.
    pub fn resize(&mut self, shard_bytes: usize) {
        self.close();
        self.shard_bytes = shard_bytes;
    }

    /// The longest message that travels whole.
    pub fn capacity(&self) -> usize {
        self.shard_bytes - LENGTH_BYTES
    }

    /// The longest message that still fits into the open shard.
    pub fn room(&self) -> usize {
        self.capacity().saturating_sub(self.open.len())
    }

    /// How many shards are waiting, the open one included.
    pub fn shards(&self) -> usize {
        self.closed.len() + usize::from(!self.open.is_empty())
    }

    /// Roughly how many bytes are waiting.
    pub fn bytes(&self) -> usize {
        self.closed.len() * self.shard_bytes + self.open.len()
    }

    /// Appends an encoded message.
    pub fn push(&mut self, message: &[u8]) {
        if message.len() <= self.capacity() {
            return self.push_item(message);
        }
        let id = digest(&[message]);
        let mut offset = 0;
        while offset < message.len() {
            if self.room() <= 2 * Piece::FIXED_BYTES {
                self.close();
            }
            let len = (self.room() - Piece::FIXED_BYTES).min(message.len() - offset);
            let piece =
                Piece { id, total: message.len(), offset, bytes: &message[offset..][..len] };
            self.push_item(&piece.encode());
            offset += len;
        }
    }

    fn push_item(&mut self, item: &[u8]) {
        if item.len() > self.room() {
            self.close();
        }
        self.open.reserve_exact(self.shard_bytes - self.open.len());
        self.open.extend((item.len() as u16).to_be_bytes());
        self.open.extend_from_slice(item);
    }

    /// Makes the next message start a shard.
    pub fn close(&mut self) {
        if !self.open.is_empty() {
            self.closed.push_back(std::mem::take(&mut self.open));
        }
    }

    /// Takes the oldest shards, at most this many.
    pub fn take(&mut self, most: usize) -> Vec<Vec<u8>> {
        if self.closed.len() < most {
            self.close();
        }
        self.closed.drain(..most.min(self.closed.len())).collect()
    }
}

/// Splits the next item off a shard.
pub(super) fn next_item<'a>(shard: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Dropped> {
    let Some((length, rest)) = shard.split_first_chunk() else { return Ok(None) };
    let length = usize::from(u16::from_be_bytes(*length));
    let (item, rest) = rest.split_at_checked(length).ok_or(Dropped::Malformed)?;
    *shard = rest;
    Ok((length > 0).then_some(item))
}
