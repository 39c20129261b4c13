//! What a receiver may skip without verifying it.

use bdisk_wire::Position;
use bdisk_wire::block::{Header, Lane};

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
