//! Shards into messages.

use std::collections::BTreeMap;

use super::packer::next_item;
use super::pieces::{Piece, Reassembly};
use super::repair::Arrivals;
use super::shard::Memo;
use super::{Dropped, Lane, Shard};
use crate::air::Message;

/// How far behind the newest block of its lane a shard may arrive.
const WINDOW_BLOCKS: u64 = 64;

/// Drops shards that are old or repeated, rebuilds lost ones, and joins pieces.
#[derive(Default)]
pub struct Unpacker {
    /// The newest epoch and run heard. Nothing from an earlier one is accepted again.
    run: (u64, u32),
    blocks: [BTreeMap<u64, Arrivals>; 3],
    /// Reports and pages have a budget each, so that large pages cannot push out a report.
    report_pieces: Reassembly,
    page_pieces: Reassembly,
    rebuilt_shards: u64,
}

impl Unpacker {
    /// Takes a shard, and appends the messages that it completes.
    pub fn push(&mut self, shard: &Shard, messages: &mut Vec<Message>) -> Result<(), Dropped> {
        let header = &shard.header;
        let run = (header.epoch, header.run);
        if run < self.run {
            return Err(Dropped::Old);
        }
        if run > self.run {
            *self = Self { run, rebuilt_shards: self.rebuilt_shards, ..Self::default() };
        }

        let blocks = &mut self.blocks[header.lane as usize];
        let newest = blocks.last_key_value().map_or(0, |(&number, _)| number).max(header.number);
        let oldest = newest.saturating_sub(WINDOW_BLOCKS);
        if header.number < oldest {
            return Err(Dropped::Old);
        }
        while let Some(block) = blocks.first_entry().filter(|block| *block.key() < oldest) {
            block.remove();
        }
        let rebuilt = blocks.entry(header.number).or_default().push(shard)?;
        self.rebuilt_shards += rebuilt.len() as u64;

        let pieces = match header.lane {
            Lane::Reports | Lane::Repeats => &mut self.report_pieces,
            Lane::Pages => &mut self.page_pieces,
        };
        rebuilt.iter().try_for_each(|shard| unpack(shard, &Memo::default(), pieces, messages))?;
        if header.index < header.data_shards {
            unpack(&shard.bytes, &shard.memo, pieces, messages)?;
        }
        Ok(())
    }

    /// How many lost shards have been rebuilt from repair shards.
    pub fn rebuilt_shards(&self) -> u64 {
        self.rebuilt_shards
    }
}

fn unpack(
    mut shard: &[u8],
    memo: &Memo,
    pieces: &mut Reassembly,
    messages: &mut Vec<Message>,
) -> Result<(), Dropped> {
    for number in 0.. {
        let Some(item) = next_item(&mut shard)? else { break };
        let message = if item[0] == Piece::KIND {
            let piece = Piece::parse(item).ok_or(Dropped::Malformed)?;
            let Some(whole) = pieces.push(&piece)? else { continue };
            memo.decode(number, &whole)
        } else {
            memo.decode(number, item)
        };
        messages.extend(message.map_err(|_| Dropped::Malformed)?);
    }
    Ok(())
}
