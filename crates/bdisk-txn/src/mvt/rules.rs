//! The agent half: asks for each lock, and reads at the timestamp that comes with them.

use bdisk_wire::uplink::{Commit, Holder, Lock, Point};
use bdisk_wire::{Blob, CommitId, Position, Span, Timestamp};

use crate::footprint::Footprint;
use crate::{Doomed, Finish, rules};

#[derive(Default)]
pub(crate) struct Rules {
    holder: Option<Holder>,
    /// Written, with no lock asked for yet.
    unlocked: Vec<Blob>,
    /// What a read lock was last asked for.
    reading: Option<Span>,
    granted: Option<Point>,
}

impl rules::Rules for Rules {
    fn write(&mut self, key: &Blob) -> Result<(), Doomed> {
        self.unlocked.push(key.clone());
        Ok(())
    }

    /// Until its first read it has no timestamp to defend, so a blind write is one message: the commit.
    fn lock(&mut self, read: Option<&Span>, new_id: &mut dyn FnMut() -> CommitId) -> Option<Lock> {
        let read = read.filter(|&span| self.reading.as_ref() != Some(span)).cloned();
        if read.is_some() {
            self.reading.clone_from(&read);
            self.holder.get_or_insert_with(|| Holder { id: new_id(), timestamp: Timestamp::ZERO });
        } else if self.unlocked.is_empty() {
            return None;
        }
        Some(Lock { holder: self.holder?, writes: std::mem::take(&mut self.unlocked), read })
    }

    fn granted(&mut self, point: Point) {
        self.holder.iter_mut().for_each(|holder| holder.timestamp = point.timestamp);
        self.granted.get_or_insert(point).raise(point);
    }

    fn holder(&self) -> Option<Holder> {
        self.holder
    }

    fn read_point(&self) -> Option<Point> {
        self.granted
    }

    /// Each grant has already shut out the writers that could change what it read.
    fn finish_read_only(&mut self, _: &Footprint, _: Timestamp) -> Result<Finish, Doomed> {
        Ok(Finish::Here)
    }

    /// A read at a timestamp is as of no one position. A server that has restarted without locks finds these too old.
    fn complete(&self, commit: &mut Commit) {
        commit.reads.iter_mut().for_each(|read| read.as_of = Position(0));
    }
}
