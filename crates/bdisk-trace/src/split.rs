//! Finds the datagrams in a payload that offload left joined.
//!
//! A capture is taken before segmentation offload cuts a batch up, and after receive offload has joined one. A
//! datagram does not state its length, and a value may hold anything, even a copy of a datagram. So the next header
//! is believed only where no value could have put it:
//!
//! - Within a block it repeats the block's signature. A value cannot contain that, for the signature depends on it.
//! - After a block it lies as far on as the block's earlier datagrams were long, or else past the last item.

use bdisk_wire::block::Header;
use bdisk_wire::block::unverified::{SIGNED_HEADER_BYTES, end_of_items};

/// The fields from the magic to the run's number, which all datagrams of a run share.
const RUN_BYTES: usize = 28;
const INDEX_AT: usize = Header::BYTES - 1;
/// Past a jumbo frame there is no point in searching.
const SEARCH_BYTES: usize = 9000 + SIGNED_HEADER_BYTES;

/// A header with its index zeroed, and the signature: the same in every datagram of a block.
type BlockId = [u8; SIGNED_HEADER_BYTES];

#[derive(Default)]
pub(crate) struct Splitter {
    /// The latest block of each lane, and the length of its datagrams.
    latest: [Option<(BlockId, usize)>; 3],
}

impl Splitter {
    /// The length of the datagram with which `payload` starts, and whose header this is.
    pub(crate) fn first_len(&mut self, header: &Header, payload: &[u8]) -> usize {
        let Some(mut block) = payload.first_chunk().copied() else { return payload.len() };
        block[INDEX_AT] = 0;
        let latest = &mut self.latest[header.lane as usize];
        let ends_datagram = |len| {
            let rest: Option<&[u8]> = payload.get(len..);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(&payload[..RUN_BYTES]))
        };
        if let Some((_, len)) = latest.filter(|&(id, len)| id == block && ends_datagram(len)) {
            return len;
        }
        let len = next_of_block(header, block, payload)
            .or_else(|| next_of_run(header, payload))
            .unwrap_or(payload.len());
        *latest = Some((block, len));
        len
    }
}

fn next_of_block(header: &Header, mut block: BlockId, payload: &[u8]) -> Option<usize> {
    block[INDEX_AT] = header.index + 1;
    find(payload, SIGNED_HEADER_BYTES, &block)
}

/// Where another block starts, after a datagram that is the first of its own block to be seen.
fn next_of_run(header: &Header, payload: &[u8]) -> Option<usize> {
    let from = if header.key_generation != 0 {
        // Values do not show through the cipher.
        SIGNED_HEADER_BYTES
    } else if header.index < header.data_shards {
        end_of_items(header, payload)
    } else {
        // They do show through a repair shard, which has no items to step over.
        return None;
    };
    find(payload, from, &payload[..RUN_BYTES])
}

fn find(payload: &[u8], from: usize, wanted: &[u8]) -> Option<usize> {
    let searched = payload.get(from..payload.len().min(SEARCH_BYTES))?;
    searched.windows(wanted.len()).position(|window| window == wanted).map(|at| from + at)
}
