//! What the agent half of every protocol provides.

use bdisk_wire::air::{ReportedCommit, Stamp};
use bdisk_wire::uplink::{Commit, Dependencies, Holder, Lock, Point};
use bdisk_wire::{Blob, CommitId, Span, Timestamp};

use crate::footprint::Footprint;
use crate::{Doomed, Finish, Observation};

/// What is known about a value beside its version.
#[derive(Clone, Copy, Debug, Default)]
pub struct Provenance<'a> {
    /// The list that it was pulled with.
    pub dependencies: Option<&'a Dependencies>,
    /// The last stamp that vouched for it, if it was kept across lost reports.
    pub lapsed: Option<&'a Stamp>,
}

/// The agent half of a protocol: what it makes of one transaction's footprint. By default, nothing.
pub(crate) trait Rules: Send {
    /// Judges a read before it joins the footprint.
    fn read(
        &mut self,
        _: &Footprint,
        _: &Span,
        _: Observation,
        _: Provenance,
    ) -> Result<(), Doomed> {
        Ok(())
    }

    /// Judges the first write to a key.
    fn write(&mut self, _: &Blob) -> Result<(), Doomed> {
        Ok(())
    }

    /// Judges another's commit, which the footprint has already taken in.
    fn observe(&mut self, _: &Footprint, _: &ReportedCommit) -> Result<(), Doomed> {
        Ok(())
    }

    /// Judges the transaction as it stands.
    fn check(&mut self, _: &Footprint, _seal: Timestamp) -> Result<(), Doomed> {
        Ok(())
    }

    fn finish_read_only(
        &mut self,
        footprint: &Footprint,
        seal: Timestamp,
    ) -> Result<Finish, Doomed> {
        footprint.finish_at_seal(seal)
    }

    /// Adjusts what is sent to the server.
    fn complete(&self, _: &mut Commit) {}

    fn lock(
        &mut self,
        _read: Option<&Span>,
        _new_id: &mut dyn FnMut() -> CommitId,
    ) -> Option<Lock> {
        None
    }

    fn granted(&mut self, _: Point) {}

    fn holder(&self) -> Option<Holder> {
        None
    }

    /// Where it reads, if not the latest versions.
    fn read_point(&self) -> Option<Point> {
        None
    }
}
