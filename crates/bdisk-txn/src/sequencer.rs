//! Reported commits, back in serial order.

use std::collections::BTreeMap;

use bdisk_wire::air::ReportedCommit;
use bdisk_wire::{Position, Timestamp};

/// The timestamp and position of the commit that put an entry in its place, and how far behind that one it is.
type Place = (Timestamp, Position, usize);

struct Entry<T> {
    timestamp: Timestamp,
    position: Position,
    /// Neither it nor any entry behind it is dated earlier.
    oldest: Timestamp,
    item: T,
}

/// Holds an item for each commit of interest, and gives them out in serial order once a seal has settled it.
pub struct Sequencer<T>(BTreeMap<Place, Entry<T>>);

impl<T> Default for Sequencer<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Sequencer<T> {
    /// Takes the next commit. One that is of no interest has no item, but can still reorder the others.
    pub fn push(&mut self, commit: &ReportedCommit, position: Position, item: Option<T>) {
        let timestamp = commit.timestamp;
        let mut within_reach = Vec::new();
        while let Some(last) = self.0.last_entry()
            && position.0.saturating_sub(last.key().1.0) <= commit.precedes.reach()
        {
            within_reach.push(last.remove_entry());
        }
        let oldest = within_reach.last().map_or(timestamp, |(_, entry)| entry.oldest);
        if let Some(item) = item {
            self.0.insert((timestamp, position, 0), Entry { timestamp, position, oldest, item });
        }
        for (behind, (place, entry)) in (1..).zip(within_reach.into_iter().rev()) {
            let moves = commit.precedes.contains(position.0.saturating_sub(entry.position.0));
            let place = if moves { (timestamp, position, behind) } else { place };
            self.0.insert(place, Entry { oldest, ..entry });
        }
    }

    /// The first commit's timestamp and item, if `seal` has passed it.
    pub fn first(&self, seal: Timestamp) -> Option<(Timestamp, &T)> {
        let (_, entry) = self.0.first_key_value().filter(|(place, _)| place.0 <= seal)?;
        Some((entry.timestamp, &entry.item))
    }

    /// Removes the first commit.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop_first().map(|(_, entry)| entry.item)
    }

    /// No commit here is dated earlier than this.
    pub fn oldest(&self) -> Option<Timestamp> {
        self.0.first_key_value().map(|(_, entry)| entry.oldest)
    }
}
