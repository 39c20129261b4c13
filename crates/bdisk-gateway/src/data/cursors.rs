//! SCAN's cursors. Clients take them for numbers and a key does not fit into one, so the keys are kept here.

use std::collections::VecDeque;

use bdisk_wire::Blob;
use parking_lot::Mutex;

use crate::limits::CURSORS;

/// Shared by all connections, since a client with a pool continues on any of them.
pub(super) struct Cursors(Mutex<Recent>);

struct Recent {
    first: u64,
    keys: VecDeque<Blob>,
}

impl Cursors {
    pub(super) fn new() -> Self {
        // Random, so that a cursor of another gateway is unknown here; and exact as a JavaScript number.
        Self(Mutex::new(Recent { first: fastrand::u64(1..1 << 52), keys: VecDeque::new() }))
    }

    /// A cursor that continues at `key`.
    pub(super) fn issue(&self, key: Blob) -> u64 {
        let mut recent = self.0.lock();
        if recent.keys.len() == CURSORS {
            recent.keys.pop_front();
            recent.first += 1;
        }
        recent.keys.push_back(key);
        recent.first + recent.keys.len() as u64 - 1
    }

    /// Where to continue. An unknown cursor starts again: SCAN may repeat keys, but never miss one.
    pub(super) fn resume(&self, cursor: u64) -> Blob {
        let recent = self.0.lock();
        let index = cursor.checked_sub(recent.first).and_then(|index| usize::try_from(index).ok());
        index.and_then(|index| recent.keys.get(index).cloned()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_cursor_is_forgotten_and_starts_again() {
        let cursors = Cursors::new();
        let (oldest, second) = (cursors.issue("a".into()), cursors.issue("b".into()));
        (2..CURSORS).for_each(|_| _ = cursors.issue("c".into()));
        assert_eq!(cursors.resume(oldest), "a".into());
        let newest = cursors.issue("d".into());
        let resumed = [0, oldest, second, newest].map(|cursor| cursors.resume(cursor));
        assert_eq!(resumed, ["", "", "b", "d"].map(Blob::from));
    }
}
