//! What a receiver may skip without verifying it.

use bdisk_wire::Position;
use bdisk_wire::block::{Dropped, Header, Lane};

/// Which datagrams are worth verifying.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest {
    /// Whether pages are, and so whether to be in the page group.
    pub pages: bool,
    /// Repeats that reach this position are.
    pub(crate) repeats_from: Position,
}

impl Interest {
    /// Nothing but new reports.
    pub const NONE: Self = Self { pages: false, repeats_from: Position(u64::MAX) };

    /// What either wants.
    pub fn or(self, other: Self) -> Self {
        Self {
            pages: self.pages || other.pages,
            repeats_from: self.repeats_from.min(other.repeats_from),
        }
    }

    /// Whether a datagram with this header could be of use.
    pub fn covers(self, header: &Header) -> bool {
        match header.lane {
            Lane::Reports => true,
            Lane::Repeats => header.position >= self.repeats_from,
            Lane::Pages => self.pages,
        }
    }
}

/// The datagrams of one read from a socket that gave no shard.
#[derive(Debug, Default)]
pub struct Unopened {
    /// How many were of no interest.
    pub skipped: u64,
    /// Why each of the others was dropped.
    pub dropped: Vec<Dropped>,
    /// The header of the last that was authentic, but encrypted with an unknown key.
    pub undecryptable: Option<Header>,
}
