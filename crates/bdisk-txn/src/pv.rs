//! Partial validation without timestamp ordering.
//!
//! The server is that of [`occ`](crate::occ). The agent aborts a transaction as soon as a report shows that the
//! server would.

use bdisk_wire::{Span, Timestamp};

use crate::footprint::Footprint;
use crate::{Doomed, Observation, Provenance, rules};

pub(crate) struct Rules;

impl rules::Rules for Rules {
    fn read(
        &mut self,
        footprint: &Footprint,
        _: &Span,
        seen: Observation,
        _: Provenance,
    ) -> Result<(), Doomed> {
        footprint.admit(seen)
    }

    fn check(&mut self, footprint: &Footprint, _: Timestamp) -> Result<(), Doomed> {
        Doomed::unless(!footprint.is_overwritten())
    }
}
