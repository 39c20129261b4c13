//! The agent half: partial validation of one running transaction as reports arrive.

use std::collections::{BTreeMap, BTreeSet};

use bdisk_wire::air::{Committed, Stamp};
use bdisk_wire::uplink::Read;
use bdisk_wire::{Blob, Position, Span, Timestamp, limits};

use super::{between, touches};

/// How many spans of later transactions are kept. Past that, a doomed write is left for the server to find.
const FOLLOWER_SPANS: usize = 1024;

/// The transaction's interval is empty: it cannot commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Doomed;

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

#[derive(Default)]
struct Tracked {
    /// The WTS that it read, if exact.
    version: Option<Timestamp>,
    /// The last position at which it was current, once that is not the replica's.
    ended: Option<Position>,
    /// Reports were missed. It is known to hold only up to this seal, the last one heard before.
    lapsed: Option<Timestamp>,
}

/// The interval of one transaction, and its ValidateSet.
///
/// Give it every commit that the replica applies, in order, and tell it of every gap between them.
pub struct Validator {
    lower: Timestamp,
    upper: Timestamp,
    keys: BTreeMap<Blob, Tracked>,
    prefixes: BTreeMap<Blob, Tracked>,
    /// Set once a snapshot has read more than is tracked: it holds here, and perhaps no later.
    untracked_at: Option<Timestamp>,
    any_lapsed: bool,
    written: BTreeSet<Blob>,
    /// What was read or written by commits that this transaction precedes. Their RTS or WTS is past its upper
    /// bound, so it can write none of it.
    followers: Vec<Span>,
    doomed: bool,
}

impl Validator {
    /// A transaction that is ordered after `floor`.
    pub fn new(floor: Timestamp) -> Self {
        Self {
            lower: floor,
            upper: Timestamp::MAX,
            keys: BTreeMap::new(),
            prefixes: BTreeMap::new(),
            untracked_at: None,
            any_lapsed: false,
            written: BTreeSet::new(),
            followers: Vec::new(),
            doomed: false,
        }
    }

    /// The newest timestamp that the transaction depends on.
    pub fn lower(&self) -> Timestamp {
        self.lower
    }

    /// How many keys and prefixes it has read.
    pub fn read_count(&self) -> usize {
        self.keys.len() + self.prefixes.len()
    }

    /// Notes a read of the latest state. It fails rather than show a state that never was.
    pub fn read(&mut self, span: &Span, seen: Observation) -> Result<(), Doomed> {
        self.doomed |= seen.version > self.known_through();
        self.track(span, seen);
        self.doomed |= self.lower >= self.upper;
        if self.doomed { Err(Doomed) } else { Ok(()) }
    }

    /// Notes a read of the snapshot at `at`, so that the snapshot can be moved later if it has to.
    pub fn read_snapshot(&mut self, span: &Span, seen: Observation, at: Timestamp) {
        if self.read_count() < limits::TRANSACTION_KEYS {
            self.track(span, seen);
        } else {
            self.untracked_at = Some(at);
        }
    }

    fn track(&mut self, span: &Span, seen: Observation) {
        self.lower = self.lower.max(seen.version);
        self.upper = self.upper.min(seen.until);
        let reads = match span {
            Span::Key(_) => &mut self.keys,
            Span::Prefix(_) => &mut self.prefixes,
        };
        let version = seen.exact.then_some(seen.version);
        reads.entry(span.bytes().clone()).or_insert(Tracked { version, ..Tracked::default() });
    }

    /// Notes a write, and checks that the transaction can still be dated above `seal`.
    pub fn write(&mut self, key: &Blob, seal: Timestamp) -> Result<(), Doomed> {
        self.written.insert(key.clone());
        self.doomed |= self.followers.iter().any(|span| span.contains(key));
        self.check(seal)
    }

    /// Checks that the transaction, as it stands, can still commit.
    pub fn check(&self, seal: Timestamp) -> Result<(), Doomed> {
        let fits = self.written.is_empty() || between(self.lower.max(seal), self.upper).is_some();
        if fits && !self.doomed { Ok(()) } else { Err(Doomed) }
    }

    /// Adjusts the interval for a commit that follows position `before`.
    pub fn observe(&mut self, commit: &Committed, before: Position) {
        let mut overwritten = false;
        for write in &commit.writes {
            let Some(read) = self.keys.get_mut(&write.key) else { continue };
            // After a gap this may not be the first write since the read. Only the previous WTS can tell.
            if read.version == Some(write.previous) {
                read.lapsed = None;
            }
            read.ended.get_or_insert(before);
            overwritten = true;
        }
        // A prefix stays in the ValidateSet: the next write to it may be dated before this one.
        for (prefix, read) in &mut self.prefixes {
            if touches(&Span::Prefix(prefix.clone()), &commit.writes, |write| &write.key) {
                read.ended.get_or_insert(before);
                overwritten = true;
            }
        }
        if overwritten {
            self.upper = self.upper.min(commit.timestamp);
        }
        if commit.timestamp >= self.upper {
            self.precede(commit);
        }
    }

    fn precede(&mut self, commit: &Committed) {
        let writes = commit.writes.iter().map(|write| Span::Key(write.key.clone()));
        for span in writes.chain(commit.reads.iter().cloned()) {
            let first = self.written.range::<Blob, _>(span.bytes()..).next();
            self.doomed |= first.is_some_and(|key| span.contains(key));
            if self.followers.len() < FOLLOWER_SPANS {
                self.followers.push(span);
            }
        }
    }

    /// The reports after `last` will never be seen.
    pub fn lapse(&mut self, last: &Stamp) {
        // A key whose FWTS is known has left the ValidateSet: no later write to it matters.
        let keys = self.keys.values_mut().filter(|read| read.ended.is_none());
        for read in keys.chain(self.prefixes.values_mut()) {
            read.ended.get_or_insert(last.position);
            read.lapsed.get_or_insert(last.seal);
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
    pub fn holds_at(&self, timestamp: Timestamp) -> bool {
        (self.lower..self.upper).contains(&timestamp) && timestamp <= self.known_through()
    }

    /// Commits a transaction that wrote nothing. `Ok(false)` asks to try again when the seal has moved.
    pub fn commit_read_only(&self, seal: Timestamp) -> Result<bool, Doomed> {
        self.check(seal)?;
        // One key alone fits right behind the version that it read, whatever is dated back later.
        if self.prefixes.is_empty() && self.keys.len() <= 1 {
            return Ok(true);
        }
        if self.holds_at(self.lower) { Ok(self.lower <= seal) } else { Err(Doomed) }
    }

    /// The read set for final validation, given the replica's position.
    pub fn reads(&self, position: Position) -> Vec<Read> {
        let keys = self.keys.iter().map(|(key, read)| (Span::Key(key.clone()), read));
        let prefixes = self.prefixes.iter().map(|(key, read)| (Span::Prefix(key.clone()), read));
        keys.chain(prefixes)
            .map(|(span, read)| Read { span, as_of: read.ended.unwrap_or(position) })
            .collect()
    }
}
