//! The mark: how far the store had come at the last acknowledgement, in a file of its own.
//!
//! ```text
//! "bdisk mark\n" │ version 4 │ Mark │ zeros up to byte 120 │ XXH3 of all before 8
//! ```
//!
//! It is overwritten after a batch is synced and before the batch is acknowledged, and is not synced with it. So it is
//! never ahead of a sound store, and behind it only after a loss of power. It fits a sector, and so is never torn.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;

use bdisk_wire::encode;
use bdisk_wire::uplink::Point;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

const MAGIC: &[u8] = b"bdisk mark\n";
const VERSION: u32 = 1;
const BODY_BYTES: usize = 120;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub(super) epoch: u64,
    pub(super) last: Point,
    /// Batches are counted because one that holds only records leaves `last` as it is.
    pub(super) batches: u64,
}

/// What is in the place of a mark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Found {
    Nothing,
    Damaged,
    Whole(Mark),
}

impl Mark {
    pub(super) fn read(path: &Path) -> io::Result<Found> {
        match super::disk::read(path)? {
            Some(bytes) => Ok(Self::parse(&bytes)?.map_or(Found::Damaged, Found::Whole)),
            None => Ok(Found::Nothing),
        }
    }

    fn parse(bytes: &[u8]) -> io::Result<Option<Self>> {
        let body = bytes.split_last_chunk().filter(|(body, sum)| checksum(body) == **sum);
        match body.and_then(|(body, _)| body.strip_prefix(MAGIC)?.split_first_chunk()) {
            Some((&version, _)) if u32::from_be_bytes(version) != VERSION => Err(io::Error::new(
                io::ErrorKind::Unsupported,
                format!(
                    "its mark has version {}, and this bdisk reads only version {VERSION}; upgrade bdisk",
                    u32::from_be_bytes(version)
                ),
            )),
            Some((_, padded)) => Ok(postcard::from_bytes(padded).ok()),
            None => Ok(None),
        }
    }

    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = [MAGIC, &VERSION.to_be_bytes(), &encode(&self)].concat();
        bytes.resize(BODY_BYTES, 0);
        bytes.extend(checksum(&bytes));
        bytes
    }
}

fn checksum(body: &[u8]) -> [u8; 8] {
    xxh3_64(body).to_be_bytes()
}

/// The mark of a store that is open.
pub(super) struct MarkFile(File);

impl MarkFile {
    /// A new file is durable when this returns, so that a batch may say that there is one.
    pub(super) fn open(path: &Path, epoch: u64) -> io::Result<Self> {
        if !path.try_exists()? {
            bdisk_net::write_secret(path, &Mark { epoch, ..Mark::default() }.to_bytes())?;
        }
        fs::OpenOptions::new().write(true).open(path).map(Self)
    }

    pub(super) fn write(&self, mark: Mark) -> io::Result<()> {
        let mut file = &self.0;
        file.rewind()?;
        file.write_all(&mark.to_bytes())
    }
}

impl Drop for MarkFile {
    fn drop(&mut self) {
        // If this fails the mark may be behind, as after a loss of power.
        _ = self.0.sync_data();
    }
}

#[cfg(test)]
mod tests {
    use bdisk_wire::{Position, Timestamp};

    use super::*;

    #[test]
    fn the_largest_mark_is_read_back_and_no_flipped_bit_passes() {
        let last = Point { position: Position(u64::MAX), timestamp: Timestamp(u64::MAX) };
        let mark = Mark { epoch: u64::MAX, last, batches: u64::MAX };
        assert_eq!(Mark::parse(&mark.to_bytes()).unwrap(), Some(mark));
        for bit in 0..mark.to_bytes().len() * 8 {
            let mut bytes = mark.to_bytes();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Mark::parse(&bytes).unwrap(), None);
        }
    }

    #[test]
    fn a_newer_mark_is_refused_and_not_taken_for_damage() {
        let mut bytes = [MAGIC, &2u32.to_be_bytes(), b"anything"].concat();
        bytes.extend(checksum(&bytes));
        assert!(Mark::parse(&bytes).unwrap_err().to_string().contains("upgrade"));
    }
}
