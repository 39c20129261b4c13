//! The server half: final validation, and the seal.

use std::collections::VecDeque;
use std::time::Duration;

use bdisk_wire::uplink::{Commit, Conflict, Point};
use bdisk_wire::{Position, Span, Time, Timestamp};

use super::history::History;
use super::{between, touches};

/// How far the clock moves for each commit: room to halve a gap twelve times.
const STEP: u64 = 1 << 12;
/// How many commits and reads may be unsealed. Past that the seal moves early.
const UNSEALED_BUDGET: usize = 1 << 16;

/// A commit that another may still be dated before.
struct Unsealed {
    certified_at: Time,
    timestamp: Timestamp,
    /// Their RTS is `timestamp`. Once that is sealed no write can go below it, so it need not be kept or stored.
    reads: Vec<Span>,
}

/// Final validation. It works out both bounds from its own record, whatever the agent found.
pub struct Certifier {
    /// The clock: the newest timestamp given out.
    newest: Timestamp,
    seal: Timestamp,
    seal_lag: Duration,
    /// Holds every write above the seal.
    history: History,
    unsealed: VecDeque<Unsealed>,
    unsealed_cost: usize,
}

impl Certifier {
    /// Starts with all of the past sealed, which is why nothing else about it has to be stored.
    pub fn new(start: Point, seal_lag: Duration) -> Self {
        Self {
            newest: start.timestamp,
            seal: start.timestamp,
            seal_lag,
            history: History::new(start.position),
            unsealed: VecDeque::new(),
            unsealed_cost: 0,
        }
    }

    fn date(&self, commit: &Commit) -> Result<Timestamp, Conflict> {
        let history = &self.history;
        if commit.unchanged.iter().any(|r| !history.covers(r) || history.first_missed(r).is_some())
        {
            return Err(Conflict::Changed);
        }
        if !commit.reads.iter().all(|read| history.covers(read)) {
            return Err(Conflict::TooOld);
        }
        match commit.reads.iter().filter_map(|read| history.first_missed(read)).min() {
            None => Ok(Timestamp(self.newest.0 + STEP)),
            Some(upper) if upper <= self.seal => Err(Conflict::Order),
            Some(upper) => between(self.lower_bound(commit), upper).ok_or(Conflict::Order),
        }
    }

    fn lower_bound(&self, commit: &Commit) -> Timestamp {
        let versions_read = commit.all_reads().filter_map(|read| self.history.last_seen(read));
        let wts = commit.writes.iter().filter_map(|write| self.history.last_write(&write.key));
        let rts = self
            .unsealed
            .iter()
            .filter(|other| {
                other.reads.iter().any(|span| touches(span, &commit.writes, |w| &w.key))
            })
            .map(|other| other.timestamp);
        versions_read.chain(wts).chain(rts).fold(self.seal.max(commit.floor), Timestamp::max)
    }

    fn record(&mut self, now: Time, commit: &Commit, point: Point) {
        self.newest = self.newest.max(point.timestamp);
        for write in &commit.writes {
            self.seal = self.seal.max(self.history.record(&write.key, point));
        }
        let reads: Vec<_> = commit.all_reads().map(|read| read.span.clone()).collect();
        self.unsealed_cost += 1 + reads.len();
        self.unsealed.push_back(Unsealed { certified_at: now, timestamp: point.timestamp, reads });
    }
}

impl crate::Certifier for Certifier {
    fn certify(
        &mut self,
        now: Time,
        commit: &Commit,
        position: Position,
    ) -> Result<Timestamp, Conflict> {
        self.seal(now);
        let timestamp = self.date(commit)?;
        self.record(now, commit, Point { position, timestamp });
        Ok(timestamp)
    }

    fn seal(&mut self, now: Time) -> Timestamp {
        while let Some(oldest) = self.unsealed.front() {
            if now < oldest.certified_at + self.seal_lag && self.unsealed_cost <= UNSEALED_BUDGET {
                break;
            }
            self.seal = self.seal.max(oldest.timestamp);
            self.unsealed_cost -= 1 + oldest.reads.len();
            self.unsealed.pop_front();
        }
        self.seal
    }

    fn set_seal_lag(&mut self, seal_lag: Duration) {
        self.seal_lag = seal_lag;
    }
}
