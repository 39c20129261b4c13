//! How the replica gets past reports that are lost for good, and stays readable meanwhile.

use std::time::Duration;

use bdisk_wire::air::{ReportedCommit, Window};
use bdisk_wire::{Position, Time, Timestamp};

use super::Replica;
use super::difference::Difference;
use super::mirror::Mirror;
use super::successor::Successor;

/// How long an agent without mirrors waits for the next part of a window, before it gives up its cache instead.
const WINDOW_PATIENCE: Duration = Duration::from_secs(1);

/// How a recovery has ended.
pub(crate) struct Recovered {
    /// Whether the difference was enough. Otherwise the mirrors were loaded anew, and the cache is empty.
    pub(crate) is_caught_up: bool,
    /// The newest timestamp in the reports that were taken meanwhile.
    pub(crate) newest: Timestamp,
}

impl Replica {
    /// Whether it holds what is worth keeping readable. An agent that pulls gets cached keys back sooner that way.
    pub(crate) fn is_worth_recovering(&self, pulls: bool) -> bool {
        match self.mirrors.is_empty() {
            true => {
                !pulls && (self.cache.has_loaded() || self.all_mirrors().any(Mirror::is_loaded))
            }
            false => self.is_loaded(),
        }
    }

    /// Leaves the data as it is, sealed up to `seal`, and gathers its successor from the reports after `position`.
    pub(crate) fn begin_recovery(&mut self, now: Time, seal: Timestamp, position: Position) {
        match &mut self.successor {
            Some(successor) => successor.restart(position),
            None => self.successor = Some(Successor::new(now, &self.mirrors, seal, position)),
        }
    }

    /// Gives commits to the successor. Returns whether there is one; if not, they are for the replica itself.
    pub(crate) fn recover_commits(&mut self, commits: &[ReportedCommit]) -> bool {
        let Some(successor) = &mut self.successor else { return false };
        commits.iter().for_each(|commit| successor.commit(commit));
        true
    }

    pub(crate) fn window(&mut self, now: Time, window: &Window) {
        if let Some(successor) = &mut self.successor {
            successor.window(now, window);
        }
    }

    /// Puts the successor in place if it is whole. It has taken every report up to `position`.
    pub(crate) fn end_recovery(&mut self, now: Time, position: Position) -> Option<Recovered> {
        let successor = self.successor.as_mut()?;
        successor.prune(position);
        let is_caught_up = successor.difference.is_whole();
        let is_loaded = match successor.mirrors.is_empty() {
            true => now >= successor.progressed_at + WINDOW_PATIENCE,
            false => successor.is_loaded(now, &self.mirrors),
        };
        let successor = self.successor.take_if(|_| is_caught_up || is_loaded)?;
        if is_caught_up {
            self.apply(&successor.difference, position);
        } else {
            self.restart(position);
            self.mirrors = successor.mirrors;
        }
        Some(Recovered { is_caught_up, newest: successor.newest })
    }

    fn apply(&mut self, difference: &Difference, position: Position) {
        self.changes += 1;
        self.all_mirrors_mut().for_each(|mirror| mirror.catch_up(difference, position));
        self.cache.catch_up(difference, position);
        difference.writes().for_each(|(key, ..)| self.note_unsaved(key));
    }
}
