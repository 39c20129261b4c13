//! The server half: final validation, and the seal.

use std::collections::VecDeque;

use bdisk_wire::uplink::{Commit, Conflict, Point};
use bdisk_wire::{Position, Span, Time, Timestamp};

use super::between;
use crate::history::History;
use crate::spans::touches;
use crate::{Dating, NotAccepted, Placed, Settings};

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
    settings: Settings,
    /// Holds every write above the seal.
    history: History,
    unsealed: VecDeque<Unsealed>,
    unsealed_cost: usize,
}

impl Certifier {
    /// Starts with all of the past sealed, which is why nothing else about it has to be stored.
    pub fn new(start: Point, settings: &Settings) -> Self {
        Self {
            newest: start.timestamp,
            seal: start.timestamp,
            settings: *settings,
            history: History::new(start.position),
            unsealed: VecDeque::new(),
            unsealed_cost: 0,
        }
    }

    fn date(&self, commit: &Commit) -> Result<Timestamp, Conflict> {
        self.history.check_reads(commit)?;
        let upper = commit.reads.iter().flat_map(|read| self.history.missed(read)).min();
        let timestamp = match (self.settings.dating, upper) {
            (_, Some(upper)) if upper <= self.seal => None,
            (Dating::Sparse, None) => Some(Timestamp(self.newest.0 + STEP)),
            (Dating::Sparse, Some(upper)) => between(self.lower_bound(commit), upper),
            (Dating::Epsilon, _) => Some(Timestamp(self.lower_bound(commit).0 + 1))
                .filter(|&timestamp| upper.is_none_or(|upper| timestamp < upper)),
        };
        timestamp.ok_or(Conflict::Order)
    }

    fn lower_bound(&self, commit: &Commit) -> Timestamp {
        let versions_read = commit.all_reads().flat_map(|read| self.history.seen(read));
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
        self.seal = self.seal.max(self.history.record(commit, point));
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
    ) -> Result<Placed, NotAccepted> {
        self.seal(now, Timestamp::MAX);
        let timestamp = self.date(commit)?;
        self.record(now, commit, Point { position, timestamp });
        Ok(timestamp.into())
    }

    fn seal(&mut self, now: Time, limit: Timestamp) -> Timestamp {
        while let Some(oldest) = self.unsealed.front() {
            let is_recent = now < oldest.certified_at + self.settings.seal_lag;
            if is_recent && self.unsealed_cost <= UNSEALED_BUDGET {
                break;
            }
            self.seal = self.seal.max(oldest.timestamp);
            self.unsealed_cost -= 1 + oldest.reads.len();
            self.unsealed.pop_front();
        }
        self.seal.min(limit)
    }

    fn configure(&mut self, settings: &Settings) {
        self.settings = *settings;
    }
}
