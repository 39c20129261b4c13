//! Reads the tables of a fjall keyspace without changing them, and past damage.
//!
//! The file `current` has the number and checksum of the manifest, and the manifest has those of each table. fjall
//! verifies none of these checksums, and deletes whatever a damaged manifest does not name.

use std::io::{self, Cursor};
use std::path::{Path, PathBuf};

use lsm_tree::coding::Decode;
use lsm_tree::table::block::decoder::ParsedItem;
use lsm_tree::table::block::{BlockType, Header};
use lsm_tree::table::{Block, DataBlock};
use lsm_tree::{CompressionType, InternalValue, Slice};
use xxhash_rust::xxh3::xxh3_128;

use crate::store::disk;

/// A table that the keyspace should have.
pub(super) struct Listed {
    pub(super) path: PathBuf,
    checksum: u128,
}

impl Listed {
    pub(super) fn matches(&self, bytes: &[u8]) -> bool {
        xxh3_128(bytes) == self.checksum
    }
}

/// The tables of a keyspace, or else the file that should list them and is missing or damaged.
pub(super) fn listed(keyspace: &Path) -> io::Result<Result<Vec<Listed>, PathBuf>> {
    let path = keyspace.join("current");
    let current = disk::read(&path)?.unwrap_or_default();
    let Some((number, checksum)) = parse_current(&current) else { return Ok(Err(path)) };
    let path = keyspace.join(format!("v{number}"));
    let manifest = disk::read(&path)?.filter(|bytes| xxh3_128(bytes) == checksum);
    Ok(manifest.and_then(|bytes| parse_manifest(keyspace, &bytes)).ok_or(path))
}

fn parse_current(mut bytes: &[u8]) -> Option<(u64, u128)> {
    Some((u64::from_le_bytes(take(&mut bytes)?), u128::from_le_bytes(take(&mut bytes)?)))
}

/// The section is a list of levels, each a list of runs, each a list of tables.
fn parse_manifest(keyspace: &Path, bytes: &[u8]) -> Option<Vec<Listed>> {
    let archive = sfa::Reader::from_reader(&mut Cursor::new(bytes)).ok()?;
    let bytes = &mut bytes.get(archive.toc().section(b"tables")?.pos() as usize..)?;
    let mut tables = Vec::new();
    for _level in 0..u8::from_le_bytes(take(bytes)?) {
        for _run in 0..u8::from_le_bytes(take(bytes)?) {
            for _table in 0..u32::from_le_bytes(take(bytes)?) {
                let number = u64::from_le_bytes(take(bytes)?);
                let _checksum_type = take::<1>(bytes)?;
                let checksum = u128::from_le_bytes(take(bytes)?);
                let _seqno_of_ingestion = take::<8>(bytes)?;
                tables.push(Listed { path: keyspace.join(format!("tables/{number}")), checksum });
            }
        }
    }
    Some(tables)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// A stretch of a table that cannot be read, by the keys around it. `None` is the table's edge.
pub(super) struct Gap {
    pub(super) after: Option<Slice>,
    pub(super) before: Option<Slice>,
}

/// Visits every item in a whole block. A table starts with its data blocks, in key order; an index follows them.
pub(super) fn scan(mut table: &[u8], mut visit: impl FnMut(&InternalValue)) -> Vec<Gap> {
    let (mut gaps, mut last_key, mut in_gap) = (Vec::new(), None, false);
    loop {
        let Some(block) = next_block(&mut table) else {
            in_gap = true;
            let starts_block = |&at: &usize| table[at..].starts_with(&lsm_tree::file::MAGIC_BYTES);
            match (1..table.len()).find(starts_block) {
                Some(at) => table = &table[at..],
                None => break,
            }
            continue;
        };
        if block.header.block_type != BlockType::Data {
            break;
        }
        let block = DataBlock::new(block);
        for item in block.iter().map(|item| item.materialize(block.as_slice())) {
            if std::mem::take(&mut in_gap) {
                gaps.push(Gap { after: last_key, before: Some(item.key.user_key.clone()) });
            }
            visit(&item);
            last_key = Some(item.key.user_key);
        }
    }
    gaps.extend(in_gap.then_some(Gap { after: last_key, before: None }));
    gaps
}

/// Only the end of a table says whether it is compressed, and that may be lost. But no plain data block is valid LZ4,
/// since its first byte would ask for a copy of what is not yet there.
fn next_block(table: &mut &[u8]) -> Option<Block> {
    let header = Header::decode_from(&mut &table[..]).ok()?;
    let (bytes, rest) =
        table.split_at_checked(Header::serialized_len() + header.data_length as usize)?;
    let read = |compression| Block::from_reader(&mut &bytes[..], compression).ok();
    let may_be_plain = header.data_length == header.uncompressed_length;
    let block = read(CompressionType::Lz4)
        .or_else(|| may_be_plain.then(|| read(CompressionType::None))?)?;
    *table = rest;
    Some(block)
}
