//! What waits to be aired in one lane: messages being packed, and the signed block that is going out.

use std::ops::Range;

use bdisk_wire::block::{Block, Lane, Packer, Shape, Signer};
use bdisk_wire::{Position, Time};

pub(super) struct LaneQueue {
    pub(super) packer: Packer,
    /// No message in the packer is newer.
    position: Position,
    block: Block,
    /// How much of the block has left.
    offset: usize,
    shards_signed: u64,
    pub(super) sent_bytes: u64,
    pub(super) sent_datagrams: u64,
    pub(super) repair_bytes: u64,
}

impl LaneQueue {
    pub(super) fn new(shard_bytes: usize) -> Self {
        Self {
            packer: Packer::new(shard_bytes),
            position: Position(0),
            block: Block::default(),
            offset: 0,
            shards_signed: 0,
            sent_bytes: 0,
            sent_datagrams: 0,
            repair_bytes: 0,
        }
    }

    pub(super) fn push(&mut self, message: &[u8], position: Position) {
        let earlier = if self.packer.shards() == 0 { position } else { self.position };
        self.position = position.max(earlier);
        self.packer.push(message);
    }

    pub(super) fn is_airing(&self) -> bool {
        self.offset < self.block.bytes.len()
    }

    pub(super) fn is_idle(&self) -> bool {
        !self.is_airing() && self.packer.shards() == 0
    }

    /// Data shards that have gone into blocks, ever.
    pub(super) fn shards_signed(&self) -> u64 {
        self.shards_signed
    }

    /// What [`shards_signed`](Self::shards_signed) will be once all that was pushed is in a block.
    pub(super) fn shards_queued(&self) -> u64 {
        self.shards_signed + self.packer.shards() as u64
    }

    /// Drops what is not yet in a block, and counts it as signed.
    pub(super) fn discard_queued(&mut self) {
        self.shards_signed += self.packer.take(usize::MAX).len() as u64;
    }

    /// Starts a block of at most `most` data shards, if there are any. It has the `extra` ones, which go ahead of
    /// the queue and are not counted in it.
    pub(super) fn sign(
        &mut self,
        now: Time,
        lane: Lane,
        most: usize,
        extra: Vec<Vec<u8>>,
        shape: Shape,
        signer: &mut Signer,
    ) -> Option<()> {
        let mut shards = self.packer.take(most - extra.len());
        self.shards_signed += shards.len() as u64;
        shards.extend(extra);
        let first = shards.first_mut()?;
        if lane == Lane::Pages {
            // A page is a slot of fixed size. Else a tiny database would fill the rate with a storm of tiny datagrams.
            first.resize(first.len().max(signer.shard_bytes(shape)), 0);
        }
        self.block = signer.sign(lane, shards, shape, now, self.position);
        self.offset = 0;
        self.repair_bytes += (self.block.repair_shards * self.block.datagram_len) as u64;
        Some(())
    }

    /// Takes the next datagrams of the block: about `bytes`, and at least one.
    pub(super) fn advance(&mut self, bytes: usize) -> Range<usize> {
        let len = self.block.datagram_len;
        let taken =
            self.offset..self.block.bytes.len().min(self.offset + (bytes / len).max(1) * len);
        self.offset = taken.end;
        self.sent_bytes += taken.len() as u64;
        self.sent_datagrams += (taken.len() / len) as u64;
        taken
    }

    pub(super) fn block(&self) -> &Block {
        &self.block
    }
}
