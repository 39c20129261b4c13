//! What one transaction has read and written, and for which timestamps its reads hold. Every protocol keeps this.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_wire::air::{ReportedCommit, Stamp};
use bdisk_wire::uplink::Read;
use bdisk_wire::{Blob, Position, Span, Timestamp};

use crate::spans::touches;
use crate::{Doomed, Finish};

/// What a read saw of the serial order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Observation {
    /// The newest write that it saw, a deletion included.
    pub version: Timestamp,
    /// The earliest write that it did not see, of those that the replica has; else [`Timestamp::MAX`].
    pub until: Timestamp,
    /// Whether it read one key and found it, so that `version` is exactly that key's WTS.
    pub exact: bool,
}

struct Tracked {
    /// The WTS that it read, if exact.
    version: Option<Timestamp>,
    /// The earliest write that it is known to have missed.
    until: Timestamp,
    /// The last position at which it was current, once that is not the replica's.
    ended: Option<Position>,
    /// Reports were missed. It is known to hold only up to this seal, the last one heard before.
    lapsed: Option<Timestamp>,
}

impl Tracked {
    fn known_through(&self) -> Timestamp {
        let vouched =
            self.lapsed.map_or(Timestamp::MAX, |seal| seal.max(self.version.unwrap_or(seal)));
        vouched.min(Timestamp(self.until.0.saturating_sub(1)))
    }

    fn miss(&mut self, write: Timestamp, before: Position) {
        self.until = self.until.min(write);
        self.ended.get_or_insert(before);
    }

    fn lapse(&mut self, last: &Stamp) {
        self.ended.get_or_insert(last.position);
        self.lapsed.get_or_insert(last.seal);
    }
}

pub(crate) struct Footprint {
    /// The newest write that it saw, or its handle's floor.
    pub(crate) lower: Timestamp,
    /// The earliest write that it is known to have missed.
    pub(crate) upper: Timestamp,
    keys: BTreeMap<Blob, Tracked>,
    prefixes: BTreeMap<Blob, Tracked>,
    /// Set once a snapshot has read more than is tracked: it holds here, and perhaps no later.
    pub(crate) untracked_at: Option<Timestamp>,
    any_lapsed: bool,
    pub(crate) written: BTreeSet<Blob>,
}

impl Footprint {
    pub(crate) fn new(floor: Timestamp) -> Self {
        Self {
            lower: floor,
            upper: Timestamp::MAX,
            keys: BTreeMap::new(),
            prefixes: BTreeMap::new(),
            untracked_at: None,
            any_lapsed: false,
            written: BTreeSet::new(),
        }
    }

    pub(crate) fn read_count(&self) -> usize {
        self.keys.len() + self.prefixes.len()
    }

    /// Whether another commit is known to have written something that it read.
    pub(crate) fn is_overwritten(&self) -> bool {
        self.upper < Timestamp::MAX
    }

    /// Notes a read, from a copy that has missed the reports after `lapsed` if there is one.
    pub(crate) fn track(&mut self, span: &Span, seen: Observation, lapsed: Option<&Stamp>) {
        self.lower = self.lower.max(seen.version);
        self.upper = self.upper.min(seen.until);
        let reads = match span {
            Span::Key(_) => &mut self.keys,
            Span::Prefix(_) => &mut self.prefixes,
        };
        let version = seen.exact.then_some(seen.version);
        let new = Tracked { version, until: seen.until, ended: None, lapsed: None };
        let read = reads.entry(span.bytes().clone()).or_insert(new);
        if let Some(last) = lapsed {
            read.lapse(last);
            self.any_lapsed = true;
        }
    }

    /// Checks that one more read leaves a timestamp at which all of them hold.
    pub(crate) fn admit(&self, seen: Observation) -> Result<(), Doomed> {
        let fits = self.lower.max(seen.version) < self.upper.min(seen.until);
        Doomed::unless(fits && seen.version <= self.known_through())
    }

    /// Lowers the upper bound for a commit that follows position `before`.
    pub(crate) fn observe(&mut self, commit: &ReportedCommit, before: Position) {
        let mut overwritten = false;
        for write in &commit.writes {
            let Some(read) = self.keys.get_mut(&write.key) else { continue };
            // After a gap this may not be the first write since the read. Only the previous WTS can tell.
            if read.version == Some(write.previous) {
                read.lapsed = None;
            }
            read.miss(commit.timestamp, before);
            overwritten = true;
        }
        // A prefix stays in the ValidateSet: the next write to it may be dated before this one.
        for (prefix, read) in &mut self.prefixes {
            if touches(&Span::Prefix(prefix.clone()), &commit.writes, |write| &write.key) {
                read.miss(commit.timestamp, before);
                overwritten = true;
            }
        }
        if overwritten {
            self.upper = self.upper.min(commit.timestamp);
        }
    }

    /// The reports after `last` will never be seen.
    pub(crate) fn lapse(&mut self, last: &Stamp) {
        // A key whose FWTS is known has left the ValidateSet: no later write to it matters.
        let keys = self.keys.values_mut().filter(|read| read.ended.is_none());
        for read in keys.chain(self.prefixes.values_mut()) {
            read.lapse(last);
            self.any_lapsed = true;
        }
    }

    /// The latest timestamp up to which no write to what was read can have gone unseen.
    fn known_through(&self) -> Timestamp {
        let untracked = self.untracked_at.unwrap_or(Timestamp::MAX);
        if !self.any_lapsed {
            return untracked;
        }
        let reads = self.keys.values().chain(self.prefixes.values());
        reads.filter_map(|read| read.lapsed).fold(untracked, Timestamp::min)
    }

    /// Whether all that was read is the state at `timestamp`. The answer is final once that is sealed.
    pub(crate) fn holds_at(&self, timestamp: Timestamp) -> bool {
        (self.lower..self.upper).contains(&timestamp) && timestamp <= self.known_through()
    }

    /// One key alone fits right behind the version that it read, whatever is ordered before that later.
    pub(crate) fn is_one_key(&self) -> bool {
        self.prefixes.is_empty() && self.keys.len() <= 1
    }

    /// Commits a reader at its lower bound, once that is sealed.
    pub(crate) fn finish_at_seal(&self, seal: Timestamp) -> Result<Finish, Doomed> {
        if self.is_one_key() {
            return Ok(Finish::Here);
        }
        Doomed::unless(self.holds_at(self.lower))?;
        Ok(if self.lower <= seal { Finish::Here } else { Finish::Later })
    }

    fn tracked(&self) -> impl Iterator<Item = (Span, &Tracked)> {
        let keys = self.keys.iter().map(|(key, read)| (Span::Key(key.clone()), read));
        keys.chain(self.prefixes.iter().map(|(key, read)| (Span::Prefix(key.clone()), read)))
    }

    /// The reads that may lack a write up to `timestamp`, each with the timestamp up to which it lacks none.
    pub(crate) fn behind(&self, timestamp: Timestamp) -> impl Iterator<Item = (Span, Timestamp)> {
        let reads = (self.any_lapsed || self.upper <= timestamp).then(|| self.tracked());
        let known = reads.into_iter().flatten().map(|(span, read)| (span, read.known_through()));
        known.filter(move |&(_, through)| through < timestamp)
    }

    /// The read set for final validation, given the replica's position.
    pub(crate) fn reads(&self, position: Position) -> Vec<Read> {
        self.tracked()
            .map(|(span, read)| Read { span, as_of: read.ended.unwrap_or(position) })
            .collect()
    }
}
