//! The server half: who gets a lock, who waits, and who comes too late.

use bdisk_wire::uplink::{Commit, Conflict, Holder, Lock, Point};
use bdisk_wire::{Blob, CommitId, Position, Span, Time, Timestamp};

use super::locks::Locks;
use crate::history::History;
use crate::{Case, NotAccepted, Placed, Settings, Wait};

pub(crate) struct Certifier {
    settings: Settings,
    /// The newest timestamp given out.
    clock: Timestamp,
    /// Every transaction up to this has terminated or aborted.
    terminated: Timestamp,
    locks: Locks,
    /// Holds every write that an active transaction is older than.
    history: History,
}

impl Certifier {
    /// Starts with no locks. Those of an earlier run are gone, and their holders cannot commit.
    pub(crate) fn new(start: Point, settings: &Settings) -> Self {
        Self {
            settings: *settings,
            clock: start.timestamp,
            terminated: start.timestamp,
            locks: Locks::default(),
            history: History::new(start.position),
        }
    }

    fn tick(&mut self) -> Timestamp {
        self.clock.0 += 1;
        self.clock
    }

    fn resume(&self, holder: Holder) -> Result<Timestamp, Conflict> {
        let known = self.locks.timestamp_of(holder.id);
        known.filter(|&known| known == holder.timestamp).ok_or(Conflict::Expired)
    }

    /// Whom a writer has to wait for, if anyone.
    fn before_write(&self, own: Timestamp, key: &Blob) -> Result<Option<Timestamp>, Conflict> {
        let (holder, committed) = (self.locks.writer(key), self.history.last_write(key));
        if holder.max(committed).max(self.locks.youngest_reader(key)) > Some(own) {
            return Err(Conflict::Order);
        }
        if holder == Some(own) {
            return Ok(None);
        }
        let verified = committed.filter(|&committed| committed > self.terminated);
        Ok(holder.or(verified.filter(|_| self.settings.case == Case::One)))
    }

    /// Checks that all of these locks can be granted now.
    fn check<'a>(
        &mut self,
        now: Time,
        own: Timestamp,
        writes: impl Iterator<Item = &'a Blob>,
        reads: impl Iterator<Item = &'a Span>,
    ) -> Result<(), NotAccepted> {
        // A younger writer is no obstacle to a reader, who gets the version before.
        let mut blocker =
            reads.flat_map(|span| self.locks.writers(span)).filter(|&holder| holder < own).max();
        for key in writes {
            blocker = blocker.max(self.before_write(own, key)?);
        }
        let Some(blocker) = blocker else { return Ok(()) };
        self.locks.wait_for(now, blocker);
        Err(NotAccepted::Blocked(Wait { blocker, turn: own }))
    }

    /// Ends the transaction if the outcome rejects it, which makes that final.
    fn abort_if_rejected(
        &mut self,
        own: Timestamp,
        outcome: Result<(), NotAccepted>,
    ) -> Result<(), NotAccepted> {
        if let Err(NotAccepted::Rejected(_)) = outcome {
            self.locks.end(own);
        }
        outcome
    }

    /// Takes the locks that the commit lacks. One without a holder has none, and what it read must be current.
    fn check_commit(
        &mut self,
        now: Time,
        own: Timestamp,
        commit: &Commit,
    ) -> Result<(), NotAccepted> {
        let unlocked = if commit.holder.is_none() { &commit.reads[..] } else { &[] };
        self.history.require_unchanged(commit)?;
        self.history.require_current(unlocked)?;
        let reads = || unlocked.iter().chain(&commit.unchanged).map(|read| &read.span);
        self.check(now, own, commit.writes.iter().map(|write| &write.key), reads())?;
        reads().for_each(|span| self.locks.lock_read(own, span));
        Ok(())
    }

    /// Aborts the oldest transactions while they have been in the way too long, are older than a write that was
    /// `forgotten`, or the table is past its bound.
    fn expire(&mut self, now: Time, forgotten: Timestamp) {
        self.locks.age_readers();
        while let Some((oldest, since)) = self.locks.oldest()
            && (since.is_some_and(|since| now >= since + self.settings.lock_timeout)
                || oldest < forgotten
                || self.locks.is_full())
        {
            self.locks.end(oldest);
            self.locks.age_readers();
        }
    }
}

impl crate::Certifier for Certifier {
    fn lock(&mut self, now: Time, lock: &Lock) -> Result<Point, NotAccepted> {
        self.expire(now, Timestamp::ZERO);
        let own = match (lock.holder.timestamp, self.locks.timestamp_of(lock.holder.id)) {
            (Timestamp::ZERO, Some(own)) => own,
            (Timestamp::ZERO, None) => {
                let own = self.tick();
                self.locks.begin(lock.holder.id, own);
                own
            }
            _ => self.resume(lock.holder)?,
        };
        let outcome = self.check(now, own, lock.writes.iter(), lock.read.iter());
        self.abort_if_rejected(own, outcome)?;
        lock.writes.iter().for_each(|key| self.locks.lock_write(own, key));
        let position = lock.read.as_ref().map_or(Position(0), |span| {
            self.locks.lock_read(own, span);
            self.history.settled_at(span, own)
        });
        Ok(Point { position, timestamp: own })
    }

    fn certify(
        &mut self,
        now: Time,
        commit: &Commit,
        position: Position,
    ) -> Result<Placed, NotAccepted> {
        let timestamp = match commit.holder {
            Some(holder) => self.resume(holder)?,
            None => self.tick(),
        };
        let outcome = self.check_commit(now, timestamp, commit);
        self.abort_if_rejected(timestamp, outcome)?;
        self.locks.end(timestamp);
        self.locks.hurry(now, timestamp);
        let forgotten = self.history.record(commit, Point { position, timestamp });
        self.expire(now, forgotten);
        Ok(timestamp.into())
    }

    fn release(&mut self, holder: CommitId) {
        if let Some(timestamp) = self.locks.timestamp_of(holder) {
            self.locks.end(timestamp);
        }
    }

    fn seal(&mut self, now: Time, limit: Timestamp) -> Timestamp {
        self.expire(now, Timestamp::ZERO);
        let ended = self.locks.oldest().map_or(self.clock, |(oldest, _)| Timestamp(oldest.0 - 1));
        self.terminated = self.terminated.max(ended.min(limit));
        self.locks.terminate_through(self.terminated);
        self.terminated
    }

    fn poll_freed(&mut self) -> Option<Timestamp> {
        self.locks.poll_freed()
    }

    fn configure(&mut self, settings: &Settings) {
        self.settings = *settings;
    }
}
