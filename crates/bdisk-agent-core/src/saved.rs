//! The mirrors as they stood at one report, from which a later process catches up.

use std::collections::BTreeMap;
use std::time::Duration;

use bdisk_txn::Protocol;
use bdisk_wire::air::{Content, Page, Row, Stamp};
use bdisk_wire::{Edge, Lineage, Time, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Core;
use crate::context::CatchingUp;
use crate::replica::Writes;

/// How long the next of the reports since then may take to come round, before they are given up.
const CATCH_UP_TIME: Duration = Duration::from_secs(2);

/// The mirrors, whole.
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
    /// What this host's wall clock showed at the stamp's time.
    #[serde(deserialize_with = "bdisk_wire::appended")]
    current_at: Option<Time>,
    /// The writes that are dated after the seal, which the pages lack. The first version has them in the pages.
    #[serde(deserialize_with = "bdisk_wire::appended")]
    unsealed: Writes,
}

/// What has happened to the mirrors since they were last saved.
#[derive(Serialize, Deserialize)]
pub struct SavedChanges {
    /// The version at the seal of each key that was written.
    writes: Writes,
    /// All but the pages.
    state: Saved,
}

impl Saved {
    /// What [`Core::progress`] was when this was saved.
    pub fn progress(&self) -> (u64, u64, u64) {
        (self.epoch, self.stamp.position.0, self.stamp.seal.0)
    }

    /// The mirrors after each of these, in order.
    #[must_use]
    pub fn updated(mut self, changes: impl IntoIterator<Item = SavedChanges>) -> Self {
        let (mut pages, mut latest) = (std::mem::take(&mut self.pages), BTreeMap::new());
        for SavedChanges { writes, state } in changes {
            latest.extend(
                writes.into_iter().map(|(key, version, content)| (key, (version, content))),
            );
            self = state;
        }
        for page in &mut pages {
            page.rows.retain(|row| !latest.contains_key(&row.key));
            for (key, (version, content)) in &latest {
                let (version, edge) = (*version, Edge::Before(key.clone()));
                match content {
                    _ if !page.range.as_ref().is_some_and(|range| range.contains(&edge)) => {}
                    Content::Absent => page.deleted = page.deleted.max(version),
                    _ => page.rows.push(Row {
                        key: key.clone(),
                        version,
                        value: content.value().cloned(),
                    }),
                }
            }
            page.rows.sort_by(|a, b| a.key.cmp(&b.key));
            page.stamp = self.stamp;
        }
        Self { pages, ..self }
    }
}

impl Core {
    /// The epoch, the report and the seal that the mirrors are at, once they can be read there.
    pub fn progress(&self) -> Option<(u64, u64, u64)> {
        let stamp =
            self.context.feed.stamp().filter(|stamp| self.context.replica.can_save(stamp.seal))?;
        Some((self.epoch()?, stamp.position.0, stamp.seal.0))
    }

    /// The mirrors, once they are loaded. From then on the core notes which keys change.
    pub fn poll_saved(&mut self, now: Time) -> Option<Saved> {
        let state = self.saved_state(now)?;
        let (pages, unsealed) = self.context.replica.save(state.stamp);
        Some(Saved { pages, unsealed, ..state })
    }

    /// What has changed since the last call of this or [`poll_saved`](Self::poll_saved). `None` if the mirrors must be
    /// saved whole instead.
    pub fn poll_saved_changes(&mut self, now: Time) -> Option<SavedChanges> {
        let state = self.saved_state(now)?;
        let (writes, unsealed) = self.context.replica.save_changes(state.stamp.seal)?;
        Some(SavedChanges { writes, state: Saved { unsealed, ..state } })
    }

    /// Whether the mirrors have every value. Otherwise what is saved now cannot all be read without the server.
    pub fn has_all_values(&self) -> bool {
        !self.context.replica.mirrors_lack_values()
    }

    /// Whether what was saved so far has turned out, since the last call, not to be of the server's history.
    pub fn poll_saved_is_wrong(&mut self) -> bool {
        std::mem::take(&mut self.saved_is_wrong)
    }

    fn saved_state(&self, now: Time) -> Option<Saved> {
        let (epoch, ..) = self.progress()?;
        Some(Saved {
            epoch,
            protocol: self.context.protocol as u8,
            stamp: *self.context.feed.stamp()?,
            newest: self.context.newest,
            pages: Vec::new(),
            unsealed: Vec::new(),
            lineage: self.lineage()?.clone(),
            current_at: Some(self.wall(now) - self.age(now)?),
        })
    }

    /// Offers mirrors to start from, before anything is heard.
    ///
    /// Only the server's clock tells their age for certain. So under a bound on the age, nothing is read from them
    /// until they have caught up with the server. With no bound they are read at once.
    pub fn handle_saved(&mut self, now: Time, saved: Saved) {
        match Protocol::from_number(saved.protocol) {
            Some(protocol) if self.context.config.max_age.is_none() => {
                self.start_from(now, protocol, saved)
            }
            _ => self.saved = Some(saved),
        }
    }

    /// Goes on like the agent that saved the mirrors, had it been deaf ever since.
    fn start_from(&mut self, now: Time, protocol: Protocol, saved: Saved) {
        // The first version of the file has only the server's time.
        let age = self.wall(now).since(saved.current_at.unwrap_or(saved.stamp.time));
        self.load(&saved);
        let (context, position) = (&mut self.context, saved.stamp.position);
        context.feed.continue_from(Stamp { time: now - age, ..saved.stamp });
        context.uplink.note_server_position(position);
        context.protocol = protocol;
        self.history.continue_saved(saved.epoch, saved.lineage);
    }

    fn load(&mut self, saved: &Saved) {
        self.context.replica.restart(saved.stamp.position);
        saved.pages.iter().for_each(|page| self.context.replica.page(page));
        self.context.replica.load_unsealed(&saved.unsealed, saved.stamp.seal);
        self.context.newest = saved.newest;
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
        self.saved_is_wrong |= self.saved.take_if(|saved| !fits(saved)).is_some();
        let Some(saved) = self.saved.take() else { return };
        context.feed.start_at(saved.stamp);
        context.catching_up =
            Some(CatchingUp { goal: heard.position, reached: saved.stamp.position, since: now });
        self.load(&saved);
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
