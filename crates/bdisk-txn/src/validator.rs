//! The agent's side of the seam.

use bdisk_wire::air::{ReportedCommit, Stamp};
use bdisk_wire::uplink::{Commit, Holder, Lock, Point};
use bdisk_wire::{Blob, CommitId, Position, Span, Timestamp, limits};

use crate::footprint::Footprint;
use crate::rules::Rules;
use crate::{Doomed, Finish, Observation, Options, Protocol, Provenance};

/// One running transaction, under any protocol.
///
/// Give it every commit that the replica applies, in order, and tell it of every gap between them. Before a read,
/// [`check`](Self::check) it, have its [`lock`](Self::lock) [`granted`](Self::granted) if it asks for one, and
/// read at its [`read_point`](Self::read_point).
pub struct Validator {
    protocol: Protocol,
    options: Options,
    footprint: Footprint,
    rules: Box<dyn Rules>,
    doomed: bool,
}

impl Validator {
    /// A transaction that has done nothing yet.
    pub fn new(protocol: Protocol, options: Options) -> Self {
        let (footprint, rules) = (Footprint::new(options.floor), protocol.rules(&options));
        Self { protocol, options, footprint, rules, doomed: false }
    }

    /// The server was first heard, or has restarted. Locks do not survive that, nor reads a change of protocol.
    pub fn restart(&mut self, protocol: Protocol) {
        self.doomed |= self.holder().is_some();
        if std::mem::replace(&mut self.protocol, protocol) != protocol {
            self.rules = protocol.rules(&self.options);
            self.doomed |= self.read_count() > 0;
            self.doomed |= self.footprint.written.iter().any(|key| self.rules.write(key).is_err());
        }
    }

    /// The newest timestamp that the transaction depends on.
    pub fn lower(&self) -> Timestamp {
        self.footprint.lower
    }

    /// How many keys and prefixes it has read.
    pub fn read_count(&self) -> usize {
        self.footprint.read_count()
    }

    /// The request for the locks that it lacks, to read `span` if there is one. Make one request at a time.
    pub fn lock(
        &mut self,
        span: Option<&Span>,
        mut new_id: impl FnMut() -> CommitId,
    ) -> Option<Lock> {
        self.rules.lock(span, &mut new_id)
    }

    /// Takes the answer to its request for locks.
    pub fn granted(&mut self, point: Point) {
        self.rules.granted(point);
    }

    /// Under which name it has asked for locks. Release them unless it commits at the server.
    pub fn holder(&self) -> Option<Holder> {
        self.rules.holder()
    }

    /// The timestamp to read at, and the position that the replica must have reached.
    pub fn read_point(&self) -> Point {
        let latest = Point { position: Position(0), timestamp: Timestamp::MAX };
        self.rules.read_point().unwrap_or(latest)
    }

    /// Notes a read. If it fails, the value must not be shown.
    pub fn read(
        &mut self,
        span: &Span,
        seen: Observation,
        provenance: Provenance,
    ) -> Result<(), Doomed> {
        self.doomed |= self.rules.read(&self.footprint, span, seen, provenance).is_err();
        self.footprint.track(span, seen, provenance.lapsed);
        Doomed::unless(!self.doomed)
    }

    /// Notes a read of the snapshot at `at`, so that the snapshot can be moved later if it has to.
    pub fn read_snapshot(&mut self, span: &Span, seen: Observation, at: Timestamp) {
        if self.read_count() < limits::TRANSACTION_KEYS {
            self.footprint.track(span, seen, None);
        } else {
            self.footprint.untracked_at = Some(at);
        }
    }

    /// Notes a write, and checks that the transaction can still be ordered after `seal`.
    pub fn write(&mut self, key: &Blob, seal: Timestamp) -> Result<(), Doomed> {
        if self.footprint.written.insert(key.clone()) {
            self.doomed |= self.rules.write(key).is_err();
        }
        self.check(seal)
    }

    /// Checks that the transaction, as it stands, can still commit.
    pub fn check(&mut self, seal: Timestamp) -> Result<(), Doomed> {
        Doomed::unless(!self.doomed)?;
        self.rules.check(&self.footprint, seal)
    }

    /// Takes in a commit that follows position `before`.
    pub fn observe(&mut self, commit: &ReportedCommit, before: Position) {
        self.footprint.observe(commit, before);
        self.doomed |= self.rules.observe(&self.footprint, commit).is_err();
    }

    /// The reports after `last` will never be seen.
    pub fn lapse(&mut self, last: &Stamp) {
        self.footprint.lapse(last);
    }

    /// Whether all that was read is the state at `timestamp`. The answer is final once that is sealed.
    pub fn holds_at(&self, timestamp: Timestamp) -> bool {
        !self.doomed && self.footprint.holds_at(timestamp)
    }

    /// Commits a transaction that wrote nothing, or says what that takes.
    pub fn finish_read_only(&mut self, seal: Timestamp) -> Result<Finish, Doomed> {
        if self.options.always_ask {
            return self.check(seal).map(|()| Finish::AtServer);
        }
        Doomed::unless(!self.doomed)?;
        let finish = self.rules.finish_read_only(&self.footprint, seal)?;
        Doomed::unless(finish != Finish::AtServer || self.options.may_ask).map(|()| finish)
    }

    /// Its part of the request for final validation, given the replica's position. The caller adds the writes.
    pub fn commit(&self, position: Position) -> Commit {
        let (floor, reads) = (self.footprint.lower, self.footprint.reads(position));
        let mut commit = Commit { floor, reads, holder: self.holder(), ..Commit::default() };
        self.rules.complete(&mut commit);
        commit
    }
}
