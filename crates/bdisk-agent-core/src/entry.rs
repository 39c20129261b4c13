//! What reads, commits and watches return.

use std::time::Duration;

use bdisk_wire::{Blob, Position};

/// A key and its value, as one read saw them. Cloning it copies no value.
#[derive(Clone, Debug)]
pub struct Entry {
    pub(crate) key: Blob,
    pub(crate) value: Blob,
    pub(crate) version: u64,
    pub(crate) age: Duration,
}

impl Entry {
    /// The key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The value.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// The value as text, if it is UTF-8.
    pub fn text(&self) -> Option<&str> {
        std::str::from_utf8(&self.value).ok()
    }

    /// The place in the serial order of the transaction that wrote this value. It grows with every write to the
    /// key, and is 0 for a write of the transaction that is reading.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// How old the copy was when it was read: it had every commit that was acknowledged longer ago than this.
    pub fn age(&self) -> Duration {
        self.age
    }
}

/// A transaction has committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// The version of what it wrote; `None` if it committed at the agent, without a byte sent.
    pub version: Option<u64>,
}

/// A moment in the history of the database, from `Agent::mark`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub(crate) epoch: u64,
    pub(crate) position: Position,
    /// The term that committed the transaction at that position.
    pub(crate) writer: Option<[u8; 8]>,
}

/// One key of an [`Event::Changes`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub(crate) key: Blob,
    pub(crate) value: Option<Blob>,
}

impl Change {
    /// The key.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Its new value; `None` if it was deleted.
    pub fn value(&self) -> Option<&[u8]> {
        self.value.as_deref()
    }
}

/// What a `Watch` has to tell.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// What one transaction changed, in key order. The first such event is the whole state. After lost reports,
    /// or if the watch is not read for long, several transactions come as one; none is ever split.
    Changes(Vec<Change>),
    /// What was told so far is now older than the agent's `max_age`.
    Stale,
    /// The watch is current again.
    Fresh,
}
