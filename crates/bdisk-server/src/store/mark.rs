//! The mark: how far the store had come at the last acknowledgement, in a file of its own.
//!
//! ```text
//! magic │ version 4 │ content │ zeros up to a fixed length │ XXH3 of all before 8
//! ```
//!
//! It is overwritten after a batch is synced and before the batch is acknowledged, and is not synced with it. So it is
//! never ahead of a sound store, and behind it only after a loss of power. It fits a sector, and so is never torn.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::marker::PhantomData;
use std::path::Path;

use bdisk_wire::encode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

const VERSION: u32 = 1;

/// What one kind of store keeps in its mark.
pub(crate) trait Content: Serialize + DeserializeOwned {
    const MAGIC: &[u8];
    /// The length of the file without its checksum. The largest content must fit.
    const BODY_BYTES: usize;
}

/// What is in the place of a mark.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Found<T> {
    Nothing,
    Damaged,
    Whole(T),
}

pub(crate) fn read<T: Content>(path: &Path) -> io::Result<Found<T>> {
    match super::disk::read(path)? {
        Some(bytes) => Ok(parse(&bytes)?.map_or(Found::Damaged, Found::Whole)),
        None => Ok(Found::Nothing),
    }
}

fn parse<T: Content>(bytes: &[u8]) -> io::Result<Option<T>> {
    let body = bytes.split_last_chunk().filter(|(body, sum)| checksum(body) == **sum);
    match body.and_then(|(body, _)| body.strip_prefix(T::MAGIC)?.split_first_chunk()) {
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

fn to_bytes<T: Content>(mark: &T) -> Vec<u8> {
    let mut bytes = [T::MAGIC, &VERSION.to_be_bytes(), &encode(mark)].concat();
    assert!(bytes.len() <= T::BODY_BYTES, "a mark fits its file");
    bytes.resize(T::BODY_BYTES, 0);
    bytes.extend(checksum(&bytes));
    bytes
}

fn checksum(body: &[u8]) -> [u8; 8] {
    xxh3_64(body).to_be_bytes()
}

/// The mark of a store that is open.
pub(crate) struct MarkFile<T>(File, PhantomData<T>);

impl<T: Content> MarkFile<T> {
    /// A new file holds `first`, and is durable when this returns, so that a batch may say that there is one.
    pub(crate) fn open(path: &Path, first: &T) -> io::Result<Self> {
        if !path.try_exists()? {
            bdisk_net::write_secret(path, &to_bytes(first))?;
        }
        fs::OpenOptions::new().write(true).open(path).map(|file| Self(file, PhantomData))
    }

    pub(crate) fn write(&self, mark: &T) -> io::Result<()> {
        let mut file = &self.0;
        file.rewind()?;
        file.write_all(&to_bytes(mark))
    }
}

impl<T> Drop for MarkFile<T> {
    fn drop(&mut self) {
        // If this fails the mark may be behind, as after a loss of power.
        _ = self.0.sync_data();
    }
}

#[cfg(test)]
mod tests {
    use bdisk_wire::uplink::Point;
    use bdisk_wire::{Position, Timestamp};

    use super::*;
    use crate::store::embedded::Mark;

    #[test]
    fn the_largest_mark_is_read_back_and_no_flipped_bit_passes() {
        let last = Point { position: Position(u64::MAX), timestamp: Timestamp(u64::MAX) };
        let mark = Mark { epoch: u64::MAX, last, batches: u64::MAX };
        assert_eq!(parse::<Mark>(&to_bytes(&mark)).unwrap(), Some(mark));
        for bit in 0..to_bytes(&mark).len() * 8 {
            let mut bytes = to_bytes(&mark);
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(parse::<Mark>(&bytes).unwrap(), None);
        }
    }

    #[test]
    fn a_newer_mark_is_refused_and_not_taken_for_damage() {
        let mut bytes = [Mark::MAGIC, &2u32.to_be_bytes(), b"anything"].concat();
        bytes.extend(checksum(&bytes));
        assert!(parse::<Mark>(&bytes).unwrap_err().to_string().contains("upgrade"));
    }
}
