//! The server of the papers' models: a certifier, and the latest version of each numbered object.

use bdisk_txn::{Certifier, NotAccepted, Observation, Protocol, Settings};
use bdisk_wire::air::{Content, ReportedCommit, Written};
use bdisk_wire::uplink::{Commit, Point, Read, Write};
use bdisk_wire::{Blob, Position, Span, Time, Timestamp};

use super::Op;

pub(super) fn key(object: usize) -> Blob {
    (object as u32).to_be_bytes()[..].into()
}

pub(super) fn span(object: usize) -> Span {
    Span::Key(key(object))
}

pub(super) fn object(key: &[u8]) -> usize {
    key.iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
}

/// A read of the newest version that its reader knows of.
pub(super) fn newest(version: Timestamp) -> Observation {
    Observation { version, until: Timestamp::MAX, exact: true }
}

/// A request that read all its objects at one position, and lacks its writes.
pub(super) fn read_at(ops: &[Op], as_of: Position) -> Commit {
    let mut reads: Vec<_> = ops.iter().map(|op| Read { span: span(op.object), as_of }).collect();
    reads.sort_by(|a, b| a.span.cmp(&b.span));
    Commit { reads, ..Commit::default() }
}

pub(super) struct Database {
    pub(super) certifier: Box<dyn Certifier>,
    pub(super) position: Position,
    pub(super) versions: Vec<Timestamp>,
}

impl Database {
    pub(super) fn new(protocol: Protocol, settings: &Settings, objects: usize) -> Self {
        Self {
            certifier: protocol.certifier(Point::default(), settings),
            position: Position(0),
            versions: vec![Timestamp::ZERO; objects],
        }
    }

    /// Adds the writes of `ops` to a request and certifies it. Returns what a report would say of it.
    pub(super) fn commit(
        &mut self,
        now: Time,
        mut request: Commit,
        ops: &[Op],
    ) -> Result<ReportedCommit, NotAccepted> {
        let write = |op: &Op| Write { key: key(op.object), value: Some(Blob::default()) };
        request.writes = ops.iter().filter(|op| op.writes).map(write).collect();
        request.writes.sort_by(|a, b| a.key.cmp(&b.key));
        let placed = self.certifier.certify(now, &request, self.position.next())?;
        self.position = self.position.next();

        let reads = request.reads.into_iter().map(|read| read.span);
        let reads =
            reads.filter(|span| request.writes.iter().all(|w| w.key != *span.bytes())).collect();
        let writes = request.writes.into_iter().map(|Write { key, .. }| {
            let previous = std::mem::replace(&mut self.versions[object(&key)], placed.timestamp);
            Written { key, previous, content: Content::Elsewhere }
        });
        Ok(ReportedCommit {
            id: request.id,
            timestamp: placed.timestamp,
            reads,
            writes: writes.collect(),
            precedes: placed.precedes,
        })
    }

    pub(super) fn seal(&mut self, now: Time) -> Timestamp {
        self.certifier.seal(now, Timestamp::MAX)
    }
}
