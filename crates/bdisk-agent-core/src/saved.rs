//! The mirrors as they stood at one report, from which a later process catches up.

use std::time::Duration;

use bdisk_wire::air::{Page, Stamp};
use bdisk_wire::{Lineage, Time, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Core;
use crate::context::CatchingUp;

/// How long the next of the reports since then may take to come round, before the mirrors load anew instead.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);

/// What a replica file holds.
#[derive(Serialize, Deserialize)]
pub struct Saved {
    epoch: u64,
    /// Timestamps and seals mean what their protocol says.
    protocol: u8,
    stamp: Stamp,
    newest: Timestamp,
    /// One for each mirror, which covers it whole.
    pages: Vec<Page>,
    #[serde(deserialize_with = "bdisk_wire::appended")]
    lineage: Lineage,
}

impl Saved {
    /// What [`Core::progress`] was when this was saved.
    pub fn progress(&self) -> (u64, u64) {
        (self.epoch, self.stamp.position.0)
    }
}

impl Core {
    /// The epoch and the report that the mirrors are at, once they are loaded.
    pub fn progress(&self) -> Option<(u64, u64)> {
        let stamp = self.context.feed.stamp().filter(|_| self.context.replica.is_loaded())?;
        Some((self.epoch()?, stamp.position.0))
    }

    /// The mirrors, once they are loaded.
    pub fn save(&self) -> Option<Saved> {
        let ((epoch, _), stamp) = (self.progress()?, *self.context.feed.stamp()?);
        let pages = self.context.replica.pages(stamp);
        Some(Saved {
            epoch,
            protocol: self.context.protocol as u8,
            stamp,
            newest: self.context.newest,
            pages,
            lineage: self.lineage()?.clone(),
        })
    }

    /// Offers mirrors to start from. Nothing is read from them until the server has been heard, since only its
    /// clock tells their age, and until they have caught up with it.
    pub fn handle_saved(&mut self, saved: Saved) {
        self.saved = Some(saved);
    }

    /// Starts the feed from what was offered, if what has just been heard is later in the same history.
    pub(crate) fn resume(&mut self, now: Time) {
        let context = &mut self.context;
        let Some(heard) = context.feed.first_heard() else { return };
        let history = self.history.epoch.map(|epoch| (epoch, context.protocol as u8));
        let lineage = self.history.lineage.as_ref();
        let fits = |s: &Saved| {
            Some((s.epoch, s.protocol)) == history
                && s.stamp.position <= heard.position
                && lineage.and_then(|lineage| lineage.continues(&s.lineage, s.stamp.position))
                    == Some(true)
        };
        let Some(saved) = self.saved.take().filter(fits) else { return };
        context.feed.start_at(saved.stamp);
        context.replica.restart(saved.stamp.position);
        saved.pages.iter().for_each(|page| context.replica.page(page));
        context.newest = saved.newest;
        context.catching_up =
            Some(CatchingUp { goal: heard.position, reached: saved.stamp.position, since: now });
    }

    /// Ends the catching up once the feed has reached the first stamp that was heard, by reports or by a reload.
    /// That may have been an old page's, so the feed must also have reached the first new report.
    pub(crate) fn end_catching_up(&mut self, now: Time) {
        let Some(catching_up) = &mut self.context.catching_up else { return };
        let position = self.context.feed.position();
        if position >= catching_up.goal && self.context.feed.live_stamp().is_some() {
            self.context.catching_up = None;
        } else if position > catching_up.reached {
            (catching_up.reached, catching_up.since) = (position, now);
        } else if now >= catching_up.since + CATCH_UP_TIME && !self.context.feed.is_frozen() {
            self.context.feed.give_up();
        }
    }
}
