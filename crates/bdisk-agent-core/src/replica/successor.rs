//! The state that will replace a copy whose next reports are lost.
//!
//! It is gathered in two ways at once: as the difference from the old copy, and as new mirrors from the pages. The
//! first to be whole is used. The old copy is not touched until then.

use std::time::Duration;

use bdisk_wire::air::{Content, Page, ReportedCommit, Value, Window};
use bdisk_wire::{Blob, Position, Time, Timestamp};

use super::difference::Difference;
use super::mirror::Mirror;

/// How long new mirrors wait for values that their pages only named. All other keys grow old meanwhile.
const VALUE_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Successor {
    pub(super) mirrors: Vec<Mirror>,
    pub(super) difference: Difference,
    /// The newest timestamp in the reports that it has taken.
    pub(super) newest: Timestamp,
    /// When it began, or last had a use for a window.
    pub(super) progressed_at: Time,
    /// When the pages had covered the mirrors, and the versions whose values have not come since.
    awaited: Option<(Time, Vec<(Blob, Timestamp)>)>,
}

impl Successor {
    /// For mirrors that are sealed up to `seal`. It follows the reports after `position`.
    pub(super) fn new(now: Time, old: &[Mirror], seal: Timestamp, position: Position) -> Self {
        Self {
            mirrors: old.iter().map(|mirror| mirror.emptied(position)).collect(),
            difference: Difference::new(seal, position),
            newest: Timestamp::ZERO,
            progressed_at: now,
            awaited: None,
        }
    }

    /// More reports are lost, so what it has gathered is of no use.
    pub(super) fn restart(&mut self, position: Position) {
        self.mirrors.iter_mut().for_each(|mirror| mirror.restart(position));
        self.difference.restart(position);
        self.awaited = None;
    }

    /// Whether the new mirrors can take the place of the `old` ones. A value that was overwritten meanwhile is not
    /// waited for, or a stream of invalidations could put that off for ever.
    pub(super) fn is_loaded(&mut self, now: Time, old: &[Mirror]) -> bool {
        if !self.mirrors.iter().all(Mirror::is_loaded) {
            return false;
        }
        let mirrors = &mut self.mirrors;
        let (covered_at, awaited) = self.awaited.get_or_insert_with(|| {
            (now, mirrors.iter_mut().zip(old).flat_map(|(new, old)| new.fill_from(old)).collect())
        });
        let is_lacking = |(key, version): &(Blob, Timestamp)| {
            mirrors
                .iter()
                .any(|new| new.versions().at(key, Timestamp::MAX) == (*version, Content::Elsewhere))
        };
        while awaited.pop_if(|last| !is_lacking(last)).is_some() {}
        awaited.is_empty() || now >= *covered_at + VALUE_PATIENCE
    }

    pub(super) fn commit(&mut self, commit: &ReportedCommit) {
        self.newest = self.newest.max(commit.timestamp);
        for write in &commit.writes {
            self.difference.write(write, commit.timestamp);
            for mirror in &mut self.mirrors {
                mirror.write(write, commit.timestamp, Timestamp::MAX);
            }
        }
    }

    pub(super) fn page(&mut self, page: &Page) {
        self.mirrors.iter_mut().for_each(|mirror| mirror.page(page));
    }

    pub(super) fn window(&mut self, now: Time, window: &Window) {
        if self.difference.window(window) {
            self.progressed_at = now;
        }
    }

    pub(super) fn value(&mut self, value: &Value) {
        self.difference.value(value);
        self.mirrors.iter_mut().for_each(|mirror| mirror.value(value));
    }

    /// Nobody reads it, so it keeps no older versions.
    pub(super) fn prune(&mut self, position: Position) {
        self.difference.prune(position);
        self.mirrors.iter_mut().for_each(|mirror| mirror.prune(position, [Timestamp::MAX; 2]));
    }
}
