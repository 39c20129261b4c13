//! The header of every datagram. Integers are big-endian.
//!
//! ```text
//!  0       1       2       3       4                               8
//! ┌───────────────┬───────┬───────┬───────────────────────────────┐
//! │ "BD"          │version│ proto │ database                      │  0
//! ├───────────────┴───────┴───────┴───────────────────────────────┤
//! │ epoch                                                         │  8
//! ├───────────────────────────────────────────────────────────────┤
//! │ salt                                                          │ 16
//! ├───────────────────────────────┬───────────────────────────────┤
//! │ run                           │ key generation                │ 24
//! ├───────────────────────────────┴───────────────────────────────┤
//! │ block number                                                  │ 32
//! ├───────────────────────────────────────────────────────────────┤
//! │ sent at                                                       │ 40
//! ├───────────────────────────────────────────────────────────────┤
//! │ position                                                      │ 48
//! ├───────┬───────┬───────┬───────┬───────────────────────────────┘
//! │ lane  │ data  │repair │ index │                                 56
//! └───────┴───────┴───────┴───────┘
//! ```

use super::{Dropped, MAX_SHARDS};
use crate::{Position, Time};

const MAGIC: [u8; 2] = *b"BD";
const VERSION: u8 = 1;

/// One of the three streams of blocks. The first two share the report group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reports as they are made.
    Reports,
    /// Recent reports, again.
    Repeats,
    /// The carousel.
    Pages,
}

impl Lane {
    /// Every lane, each at the index that is its number on the wire.
    pub const ALL: [Self; 3] = [Self::Reports, Self::Repeats, Self::Pages];
}

/// Where a datagram belongs. It is covered by the signature, and never encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The concurrency control that the server runs.
    pub protocol: u8,
    /// The start of the server's public key, to tell databases apart before any cryptography.
    pub database: [u8; 4],
    /// Grows with every restore.
    pub epoch: u64,
    /// Random for each run, so that no two runs encrypt with the same key.
    pub salt: [u8; 8],
    /// Grows with every start of the server within an epoch.
    pub run: u32,
    /// Which broadcast key encrypts the shard; zero for none.
    pub key_generation: u32,
    /// Counts the blocks of this lane in this run.
    pub number: u64,
    /// The server's clock when it signed the block.
    pub sent_at: Time,
    /// No message in the block is newer. An agent that is this far drops a repeat without verifying it.
    pub position: Position,
    /// The lane.
    pub lane: Lane,
    /// How many data shards the block has.
    pub data_shards: u8,
    /// How many repair shards follow them.
    pub repair_shards: u8,
    /// Which of those this is.
    pub index: u8,
}

impl Header {
    /// The length of a header.
    pub const BYTES: usize = 60;

    /// How many datagrams the block has.
    pub fn shards(&self) -> usize {
        usize::from(self.data_shards) + usize::from(self.repair_shards)
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(MAGIC);
        out.extend([VERSION, self.protocol]);
        out.extend(self.database);
        out.extend(self.epoch.to_be_bytes());
        out.extend(self.salt);
        out.extend(self.run.to_be_bytes());
        out.extend(self.key_generation.to_be_bytes());
        out.extend(self.number.to_be_bytes());
        out.extend(self.sent_at.0.to_be_bytes());
        out.extend(self.position.0.to_be_bytes());
        out.extend([self.lane as u8, self.data_shards, self.repair_shards, self.index]);
    }

    /// Reads the header of a datagram, without authenticating it.
    pub fn parse(mut datagram: &[u8]) -> Result<Self, Dropped> {
        let rest = &mut datagram;
        if take(rest) != Ok(MAGIC) {
            return Err(Dropped::Foreign);
        }
        let [version, protocol] = take(rest)?;
        if version != VERSION {
            return Err(Dropped::Unsupported);
        }
        let header = Self {
            protocol,
            database: take(rest)?,
            epoch: u64::from_be_bytes(take(rest)?),
            salt: take(rest)?,
            run: u32::from_be_bytes(take(rest)?),
            key_generation: u32::from_be_bytes(take(rest)?),
            number: u64::from_be_bytes(take(rest)?),
            sent_at: Time(u64::from_be_bytes(take(rest)?)),
            position: Position(u64::from_be_bytes(take(rest)?)),
            lane: *Lane::ALL.get(usize::from(byte(rest)?)).ok_or(Dropped::Unsupported)?,
            data_shards: byte(rest)?,
            repair_shards: byte(rest)?,
            index: byte(rest)?,
        };
        let possible = header.data_shards > 0
            && header.shards() <= MAX_SHARDS
            && usize::from(header.index) < header.shards();
        if possible { Ok(header) } else { Err(Dropped::Malformed) }
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Dropped> {
    let (field, after) = rest.split_first_chunk().ok_or(Dropped::Malformed)?;
    *rest = after;
    Ok(*field)
}

fn byte(rest: &mut &[u8]) -> Result<u8, Dropped> {
    take(rest).map(|[byte]| byte)
}
