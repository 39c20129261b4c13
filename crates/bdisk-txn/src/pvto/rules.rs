//! The agent half: partial validation of one running transaction as reports arrive.

use bdisk_wire::air::ReportedCommit;
use bdisk_wire::{Blob, Span, Timestamp};

use super::between;
use crate::footprint::Footprint;
use crate::{Doomed, Observation, Provenance, rules};

/// How many spans of later transactions are kept. Past that, a doomed write is left for the server to find.
const FOLLOWER_SPANS: usize = 1024;

#[derive(Default)]
pub(crate) struct Rules {
    /// What was read or written by commits that this transaction precedes. Their RTS or WTS is past its upper
    /// bound, so it can write none of it.
    followers: Vec<Span>,
}

impl rules::Rules for Rules {
    /// It fails rather than show a state that never was.
    fn read(
        &mut self,
        footprint: &Footprint,
        _: &Span,
        seen: Observation,
        _: Provenance,
    ) -> Result<(), Doomed> {
        footprint.admit(seen)
    }

    fn write(&mut self, key: &Blob) -> Result<(), Doomed> {
        Doomed::unless(!self.followers.iter().any(|span| span.contains(key)))
    }

    fn observe(&mut self, footprint: &Footprint, commit: &ReportedCommit) -> Result<(), Doomed> {
        if commit.timestamp < footprint.upper {
            return Ok(());
        }
        let writes = commit.writes.iter().map(|write| Span::Key(write.key.clone()));
        for span in writes.chain(commit.reads.iter().cloned()) {
            let first = footprint.written.range::<Blob, _>(span.bytes()..).next();
            Doomed::unless(!first.is_some_and(|key| span.contains(key)))?;
            if self.followers.len() < FOLLOWER_SPANS {
                self.followers.push(span);
            }
        }
        Ok(())
    }

    fn check(&mut self, footprint: &Footprint, seal: Timestamp) -> Result<(), Doomed> {
        let fits = || between(footprint.lower.max(seal), footprint.upper).is_some();
        Doomed::unless(footprint.written.is_empty() || fits())
    }
}
