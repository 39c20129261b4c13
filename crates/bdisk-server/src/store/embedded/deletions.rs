//! The latest deletions, so that agents can catch up across a restart. The rows tell of all other writes.

use std::io;

use bdisk_wire::{Blob, Timestamp, encode};
use fjall::{Keyspace, Readable, Snapshot};
use serde::{Deserialize, Serialize};

use super::{Meta, plain};
use crate::store::{Deletions, decode};

const DELETION: &[u8] = b"d";
const ORIGIN: &[u8] = b"e";
/// The size of the ring of slots.
const KEPT: u64 = 1 << 15;

#[derive(Serialize, Deserialize)]
struct Deletion {
    number: u64,
    key: Blob,
    version: Timestamp,
    /// The newest timestamp of its batch or any before, and so of every deletion that the ring has lost by then.
    newest: Timestamp,
}

/// Since when deletions have been noted.
#[derive(Serialize, Deserialize)]
struct Origin {
    /// The last run that noted them. A release that notes none may have run since.
    run: u32,
    since: Timestamp,
}

/// An item for a batch of the store.
type Item = (Vec<u8>, Vec<u8>);

#[derive(Default)]
pub(super) struct Ring {
    next_number: u64,
}

impl Ring {
    /// Reads the ring for the run that `meta` begins. That run must store the item before any deletion.
    pub(super) fn open(
        snapshot: &Snapshot,
        keyspace: &Keyspace,
        meta: &Meta,
    ) -> io::Result<(Self, Deletions, Item)> {
        let origin = snapshot.get(keyspace, ORIGIN).map_err(plain)?;
        let origin: Option<Origin> = origin.as_deref().map(decode).transpose()?;
        let unbroken = origin.filter(|origin| origin.run + 1 == meta.number.run);
        let since = unbroken.map_or(meta.last.timestamp, |origin| origin.since);
        let item = (ORIGIN.into(), encode(&Origin { run: meta.number.run, since }));

        let slots = snapshot.prefix(keyspace, DELETION);
        let slots = slots.map(|slot| decode(&slot.value().map_err(plain)?));
        let mut slots: Vec<Deletion> = slots.collect::<io::Result<_>>()?;
        slots.sort_unstable_by_key(|deletion| deletion.number);
        let lost = slots.first().filter(|oldest| oldest.number > 0);
        let since = lost.map_or(since, |oldest| oldest.newest.max(since));
        let ring = Self { next_number: slots.last().map_or(0, |last| last.number + 1) };
        let keys = slots.into_iter().map(|deletion| (deletion.key, deletion.version)).collect();
        Ok((ring, Deletions { since, keys }, item))
    }

    /// The item that notes a deletion, in a batch after which `newest` is the newest timestamp.
    pub(super) fn note(&mut self, key: &Blob, version: Timestamp, newest: Timestamp) -> Item {
        let number = self.next_number;
        self.next_number += 1;
        let slot = [DELETION, &((number % KEPT) as u32).to_be_bytes()].concat();
        (slot, encode(&Deletion { number, key: key.clone(), version, newest }))
    }
}
