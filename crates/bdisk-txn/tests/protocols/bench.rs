//! A certifier with the log of what it accepted, and a short way to write transactions.
//!
//! Keys are separated by spaces, and a `*` at the end makes a prefix.

use std::time::Duration;

use bdisk_txn::{
    Certifier, Doomed, NotAccepted, Observation, Options, Protocol, Provenance, Sequencer,
    Settings, Validator,
};
use bdisk_wire::air::{Content, ReportedCommit, Stamp, Written};
use bdisk_wire::uplink::{Commit, Conflict, Point, Read, Write};
use bdisk_wire::{Position, Span, Time, Timestamp};

pub(crate) const NO_PLACE: Result<Timestamp, NotAccepted> =
    Err(NotAccepted::Rejected(Conflict::Order));
pub(crate) const SEAL_LAG: Duration = Duration::from_secs(1);

pub(crate) fn settings() -> Settings {
    Settings { seal_lag: SEAL_LAG, ..Settings::default() }
}

pub(crate) fn span(word: &str) -> Span {
    word.strip_suffix('*').map_or(Span::Key(word.into()), |prefix| Span::Prefix(prefix.into()))
}

/// A transaction whose reads saw the first `as_of` commits.
pub(crate) fn txn(reads: &str, as_of: u64, writes: &str) -> Commit {
    let read = |word| Read { span: span(word), as_of: Position(as_of) };
    let write = |key: &str| Write { key: key.into(), value: Some("".into()) };
    let mut commit = Commit {
        reads: reads.split_whitespace().map(read).collect(),
        writes: writes.split_whitespace().map(write).collect(),
        ..Commit::default()
    };
    commit.writes.sort_by(|a, b| a.key.cmp(&b.key));
    commit.writes.dedup();
    commit
}

pub(crate) struct Bench {
    protocol: Protocol,
    pub(crate) certifier: Box<dyn Certifier>,
    pub(crate) now: Time,
    pub(crate) log: Vec<ReportedCommit>,
}

impl Bench {
    /// The seal moves only when the test lets time pass.
    pub(crate) fn new(protocol: Protocol) -> Self {
        Self::with(protocol, settings())
    }

    pub(crate) fn with(protocol: Protocol, settings: Settings) -> Self {
        let certifier = protocol.certifier(Point::default(), &settings);
        Self { protocol, certifier, now: Time(0), log: Vec::new() }
    }

    pub(crate) fn position(&self) -> Position {
        Position(self.log.len() as u64)
    }

    pub(crate) fn certify(&mut self, commit: &Commit) -> Result<Timestamp, NotAccepted> {
        let placed = self.certifier.certify(self.now, commit, self.position().next())?;
        let writes = commit.writes.iter().map(|write| Written {
            key: write.key.clone(),
            previous: self.version(&Span::Key(write.key.clone())),
            content: Content::Elsewhere,
        });
        self.log.push(ReportedCommit {
            id: commit.id,
            timestamp: placed.timestamp,
            reads: commit.reads.iter().map(|read| read.span.clone()).collect(),
            writes: writes.collect(),
            precedes: placed.precedes,
        });
        Ok(placed.timestamp)
    }

    /// Commits a transaction that read the latest versions.
    pub(crate) fn update(&mut self, reads: &str, writes: &str) -> Timestamp {
        self.certify(&txn(reads, self.position().0, writes)).unwrap()
    }

    pub(crate) fn version(&self, span: &Span) -> Timestamp {
        let writers = self.log.iter().filter(|c| c.writes.iter().any(|w| span.contains(&w.key)));
        writers.map(|commit| commit.timestamp).max().unwrap_or_default()
    }

    pub(crate) fn seal(&mut self) -> Timestamp {
        self.certifier.seal(self.now, Timestamp::MAX)
    }

    pub(crate) fn wait(&mut self, time: Duration) -> Timestamp {
        self.now = self.now + time;
        self.seal()
    }

    pub(crate) fn stamp(&mut self) -> Stamp {
        Stamp { position: self.position(), seal: self.seal(), ..Stamp::default() }
    }

    /// The positions of the commits in serial order, as an agent works it out from reports.
    pub(crate) fn serial_order(&self) -> Vec<u64> {
        let mut sequencer = Sequencer::default();
        for (position, commit) in (1..).zip(&self.log) {
            sequencer.push(commit, Position(position), Some(position));
        }
        std::iter::from_fn(|| sequencer.pop()).collect()
    }

    pub(crate) fn begin(&self) -> Validator {
        Validator::new(self.protocol, Options::default())
    }

    pub(crate) fn latest(&self, span: &Span) -> Observation {
        let version = self.version(span);
        let exact = matches!(span, Span::Key(_)) && version > Timestamp::ZERO;
        Observation { version, until: Timestamp::MAX, exact }
    }

    /// Reads the latest version, as a pull would bring it.
    pub(crate) fn read(&mut self, txn: &mut Validator, word: &str) -> Result<(), Doomed> {
        txn.check(self.seal())?;
        let (span, list) = (span(word), self.certifier.dependencies(word.as_bytes()));
        txn.read(
            &span,
            self.latest(&span),
            Provenance { dependencies: list.as_ref(), lapsed: None },
        )
    }

    /// Tells the transaction of the last commit.
    pub(crate) fn report(&self, txn: &mut Validator) {
        txn.observe(self.log.last().unwrap(), Position(self.position().0 - 1));
    }
}
