//! Reed-Solomon repair: any `data_shards` of a block give all of its data.

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::{Dropped, Shard};
use crate::Blob;

/// The repair shards for these data shards, which have one even length.
pub(super) fn encode(data: &[Vec<u8>], count: usize) -> Vec<Vec<u8>> {
    if count == 0 {
        return Vec::new();
    }
    let encode = || -> Result<_, reed_solomon_simd::Error> {
        let mut encoder = ReedSolomonEncoder::new(data.len(), count, data[0].len())?;
        data.iter().try_for_each(|shard| encoder.add_original_shard(shard))?;
        let repair = encoder.encode()?.recovery_iter().map(<[u8]>::to_vec).collect();
        Ok(repair)
    };
    encode().expect("the signer pads the shards, and a block is small")
}

/// What has arrived of one block.
#[derive(Default)]
pub(super) struct Arrivals {
    /// A bit for each shard that was heard or rebuilt.
    seen: u32,
    /// Kept only while a repair may need them.
    shards: Vec<(usize, Blob)>,
}

impl Arrivals {
    /// Notes a shard, and returns the data shards that it allows to be rebuilt.
    pub(super) fn push(&mut self, shard: &Shard) -> Result<Vec<Blob>, Dropped> {
        let header = &shard.header;
        if self.seen & (1 << header.index) != 0 {
            return Err(Dropped::Duplicate);
        }
        self.seen |= 1 << header.index;
        let data = usize::from(header.data_shards);
        if self.seen.trailing_ones() as usize >= data || header.repair_shards == 0 {
            self.shards = Vec::new();
            return Ok(Vec::new());
        }
        self.shards.push((header.index.into(), shard.bytes.clone()));
        if self.shards.len() < data {
            return Ok(Vec::new());
        }
        self.seen |= u32::MAX >> (32 - data);
        rebuild(&std::mem::take(&mut self.shards), data, header.repair_shards.into())
            .map_err(|_| Dropped::Malformed)
    }
}

fn rebuild(
    shards: &[(usize, Blob)],
    data: usize,
    repair: usize,
) -> Result<Vec<Blob>, reed_solomon_simd::Error> {
    let mut decoder = ReedSolomonDecoder::new(data, repair, shards[0].1.len())?;
    for (index, shard) in shards {
        match index.checked_sub(data) {
            None => decoder.add_original_shard(*index, shard)?,
            Some(index) => decoder.add_recovery_shard(index, shard)?,
        }
    }
    let rebuilt = decoder.decode()?.restored_original_iter().map(|(_, s)| s.into()).collect();
    Ok(rebuilt)
}
