//! Backup files: a database at one point, with the server's keys so that tickets stay valid.
//!
//! ```text
//! "bdisk backup\n" │ version 4 │ head │ row … │ 0 0 0 0 │ SHA-256 of all before 32
//! ```
//!
//! The head and each row are frames: a 32-bit big-endian length, then the encoded record.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use bdisk_net::frame;
use bdisk_wire::encode;
use bdisk_wire::uplink::Point;
use ring::digest::{Context, SHA256};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::data_dir::DataDir;
use crate::keyring::Keyring;
use crate::store::{RowStream, postgres};
use crate::{Error, StoreUrl};

const MAGIC: &[u8; 13] = b"bdisk backup\n";
const VERSION: u32 = 1;
const CHUNK_BYTES: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
struct Head {
    epoch: u64,
    last: Point,
    keyring: String,
}

/// What a backup holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Summary {
    /// The epoch that it was taken in; after a restore, the new one.
    pub epoch: u64,
    /// The number of the last report in it.
    pub report: u64,
    /// How many keys it has.
    pub keys: u64,
}

/// Writes a backup of a store that is in use, a chunk at a time.
pub(crate) fn write(
    (last, rows): (Point, RowStream),
    epoch: u64,
    keyring: String,
    mut emit: impl FnMut(Vec<u8>) -> io::Result<()>,
) -> io::Result<()> {
    let mut hash = Context::new(&SHA256);
    let mut chunk = [MAGIC.as_slice(), &VERSION.to_be_bytes()].concat();
    frame::append(&mut chunk, &encode(&Head { epoch, last, keyring }));
    for row in rows {
        frame::append(&mut chunk, &encode(&row?));
        if chunk.len() >= CHUNK_BYTES {
            hash.update(&chunk);
            emit(std::mem::take(&mut chunk))?;
        }
    }
    frame::append(&mut chunk, &[]);
    hash.update(&chunk);
    chunk.extend_from_slice(hash.finish().as_ref());
    emit(chunk)
}

/// Reads a whole backup, to see that it is one.
pub fn verify(file: &Path) -> Result<Summary, Error> {
    let (head, _, rows) = open(file)?;
    let keys = rows.map(|row| row.map(|_| 1)).sum::<io::Result<u64>>().map_err(unusable(file))?;
    Ok(Summary { epoch: head.epoch, report: head.last.position.0, keys })
}

/// Makes a data directory from a backup, in a new epoch.
pub fn restore(file: &Path, data: &Path) -> Result<Summary, Error> {
    restore_with(file, |keyring, epoch, last, rows| {
        DataDir::lock(data)?.restore(keyring, epoch, last, rows)
    })
}

/// Makes a database in PostgreSQL from a backup, in a new epoch.
pub fn restore_shared(file: &Path, url: &StoreUrl) -> Result<Summary, Error> {
    restore_with(file, |keyring, epoch, last, rows| {
        match postgres::create(url, || Ok(keyring.to_toml()), epoch, last, rows) {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::bad_input(format!(
                "{url} already holds a database; restore into another, or stop its cells and drop the schema bdisk"
            ))),
            Err(cause) => Err(Error::at_store(url, &cause)),
        }
    })
}

fn restore_with(
    file: &Path,
    create: impl FnOnce(&Keyring, u64, Point, RowStream) -> Result<(), Error>,
) -> Result<Summary, Error> {
    let summary = verify(file)?;
    let (head, keyring, rows) = open(file)?;
    // The clock keeps apart two restores of one backup, which cannot know of each other.
    let epoch = bdisk_net::wall_micros().max(head.epoch.saturating_add(1));
    create(&keyring, epoch, head.last, rows)?;
    Ok(Summary { epoch, ..summary })
}

fn open(file: &Path) -> Result<(Head, Keyring, RowStream), Error> {
    let mut reader = Reader {
        file: BufReader::new(File::open(file).map_err(unusable(file))?),
        hash: Context::new(&SHA256),
    };
    let head = reader.head().map_err(unusable(file))?;
    let keyring = Keyring::parse(&head.keyring).map_err(|_| unusable(file)(damaged()))?;
    Ok((head, keyring, Box::new(std::iter::from_fn(move || reader.record().transpose()).fuse())))
}

struct Reader {
    file: BufReader<File>,
    hash: Context,
}

impl Reader {
    fn head(&mut self) -> io::Result<Head> {
        if !self.bytes(MAGIC.len()).is_ok_and(|magic| magic == MAGIC) {
            return Err(io::Error::other("it is not a bdisk backup"));
        }
        match self.number()? {
            VERSION => self.record()?.ok_or_else(damaged),
            other => Err(io::Error::other(format!(
                "it has version {other}, and this bdisk reads only version {VERSION}; upgrade bdisk"
            ))),
        }
    }

    /// `None` at the end, if the checksum is right.
    fn record<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        match self.number()? {
            0 => {
                let expected = self.hash.clone().finish();
                let mut rest = Vec::new();
                self.file.by_ref().take(33).read_to_end(&mut rest)?;
                if rest == expected.as_ref() { Ok(None) } else { Err(damaged()) }
            }
            len => bdisk_wire::decode(&self.bytes(len as usize)?).map(Some).map_err(|_| damaged()),
        }
    }

    fn number(&mut self) -> io::Result<u32> {
        Ok(self.bytes(4)?.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }

    /// Grows only with what the file has, since the length may be damaged.
    fn bytes(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len.min(CHUNK_BYTES));
        if self.file.by_ref().take(len as u64).read_to_end(&mut bytes)? < len {
            return Err(damaged());
        }
        self.hash.update(&bytes);
        Ok(bytes)
    }
}

fn damaged() -> io::Error {
    io::Error::other("it is damaged or cut short; use another copy")
}

fn unusable(file: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::bad_input(format!("cannot use the backup {}: {cause}", file.display()))
}
