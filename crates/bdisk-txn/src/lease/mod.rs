//! Leases: the capabilities of Momin's thesis, which give a transaction priority on some keys for a time.
//!
//! A lease decides only who waits for whom. Serializability stays with the certifier, which sees every commit
//! that is let through, so a lease that expires or is revoked can cost a commit but never corrupt one.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::time::Duration;

use bdisk_wire::offline::{Lease, Mode};
use bdisk_wire::uplink::Commit;
use bdisk_wire::{CommitId, Span, Time};

/// How many leases may be held or waited for. Every commit is checked against them all.
pub const CAPACITY: usize = 1024;

/// Whether the mode is one of the four for writing.
pub fn writes(mode: Mode) -> bool {
    !matches!(mode, Mode::Read | Mode::OptimisticRead)
}

/// Priority in conflicts between a read and a write.
fn wins_read_write(mode: Mode) -> bool {
    matches!(mode, Mode::Read | Mode::Write | Mode::WriteOverReaders)
}

/// Priority in conflicts between two writes.
fn wins_write_write(mode: Mode) -> bool {
    matches!(mode, Mode::Write | Mode::WriteOverWriters)
}

fn covers(outer: &Span, inner: &Span) -> bool {
    outer.contains(inner.bytes()) && !matches!((outer, inner), (Span::Key(_), Span::Prefix(_)))
}

/// The keys that two spans share. Spans are nested or apart, so that is one of them.
fn shared<'a>(a: &'a Span, b: &'a Span) -> Option<&'a Span> {
    if covers(a, b) { Some(b) } else { covers(b, a).then_some(a) }
}

/// One transaction's claim to one lease.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// The transaction.
    pub holder: CommitId,
    /// Its place in the queue.
    pub order: u64,
    /// What it is for.
    pub lease: Lease,
    /// When it ends; `None` while it waits.
    pub until: Option<Time>,
}

impl Entry {
    fn is_held(&self) -> bool {
        self.until.is_some()
    }
}

/// The table has no room for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// Who holds and who waits. Call [`expire`](Self::expire) with the time before anything else.
pub struct Table {
    /// How many transactions may have priority over writers on one key: the thesis's LIMIT.
    limit: usize,
    /// In the order in which they were asked for.
    entries: Vec<Entry>,
    next_expiry: Option<Time>,
    changed: BTreeSet<CommitId>,
    /// The transactions whose leases have been [held over](Self::hold_over).
    held_over: BTreeSet<CommitId>,
    /// Those of them whose leases do not expire for now.
    pinned: BTreeSet<CommitId>,
}

impl Table {
    /// A table that holds what an earlier one did.
    pub fn new(limit: usize, mut entries: Vec<Entry>) -> Self {
        entries.sort_by_key(|entry| entry.order);
        Self {
            limit,
            entries,
            next_expiry: Some(Time(0)),
            changed: BTreeSet::new(),
            held_over: BTreeSet::new(),
            pinned: BTreeSet::new(),
        }
    }

    /// Changes LIMIT for the grants to come.
    pub fn set_limit(&mut self, limit: usize) {
        (self.limit, self.next_expiry) = (limit, Some(Time(0)));
    }

    /// Every lease that is held or waited for, in the order of the queue.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Those of one transaction.
    pub fn of(&self, holder: CommitId) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(move |entry| entry.holder == holder)
    }

    /// Whether [`take_changed`](Self::take_changed) would return any.
    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    /// The transactions whose leases have changed since this was last called.
    pub fn take_changed(&mut self) -> BTreeSet<CommitId> {
        std::mem::take(&mut self.changed)
    }

    /// Queues those of `leases` that the transaction neither holds nor waits for. Asking again extends nothing.
    /// It adds all of them or none, and no more than `allowance`.
    pub fn request(
        &mut self,
        now: Time,
        holder: CommitId,
        leases: &[Lease],
        allowance: usize,
    ) -> Result<(), Full> {
        let same = |a: &Lease, b: &Lease| (&a.span, a.mode) == (&b.span, b.mode);
        let mut new: Vec<&Lease> = Vec::new();
        for lease in leases {
            let mut known = self.of(holder).map(|e| &e.lease).chain(new.iter().copied());
            if !known.any(|known| same(known, lease)) {
                drop(known);
                new.push(lease);
            }
        }
        if new.is_empty() {
            return Ok(());
        }
        if new.len() > allowance || self.entries.len() + new.len() > CAPACITY {
            return Err(Full);
        }
        for lease in new {
            let order = self.entries.last().map_or(0, |last| last.order + 1);
            self.entries.push(Entry { holder, order, lease: lease.clone(), until: None });
        }
        self.changed.insert(holder);
        self.grant(now);
        Ok(())
    }

    /// Keeps what a transaction holds until `timeout`, and in any case until [`unpin`](Self::unpin). That is done
    /// once, so that asking again and again does not make a lease endless.
    pub fn hold_over(&mut self, holder: CommitId, timeout: Time) {
        if self.of(holder).any(Entry::is_held) && self.held_over.insert(holder) {
            self.pinned.insert(holder);
            self.extend(holder, timeout);
        }
    }

    /// Whether the transaction has come to commit with leases, and still has any.
    pub fn is_held_over(&self, holder: CommitId) -> bool {
        self.held_over.contains(&holder)
    }

    /// Lets leases that were held over expire again, but not before `timeout`.
    pub fn unpin(&mut self, holder: CommitId, timeout: Time) {
        if self.pinned.remove(&holder) {
            self.extend(holder, timeout);
        }
    }

    fn extend(&mut self, holder: CommitId, timeout: Time) {
        let own = self.entries.iter_mut().filter(|entry| entry.holder == holder);
        for until in own.flat_map(|entry| &mut entry.until).filter(|until| **until < timeout) {
            *until = timeout;
            self.changed.insert(holder);
        }
        self.find_next_expiry();
    }

    fn find_next_expiry(&mut self) {
        let running = self.entries.iter().filter(|entry| !self.pinned.contains(&entry.holder));
        self.next_expiry = running.filter_map(|entry| entry.until).min();
    }

    /// When to call [`expire`](Self::expire) at the latest, if any lease can expire.
    pub fn next_expiry(&self) -> Option<Time> {
        self.next_expiry
    }

    /// Ends the leases and requests of a transaction.
    pub fn release(&mut self, now: Time, holder: CommitId) {
        if self.remove(|entry| entry.holder == holder) {
            self.grant(now);
        }
    }

    /// Ends the leases whose time is up, and passes them on.
    pub fn expire(&mut self, now: Time) {
        if self.next_expiry.is_some_and(|next| next <= now) {
            let pinned = self.pinned.clone();
            self.remove(|e| e.until.is_some_and(|end| end <= now) && !pinned.contains(&e.holder));
            self.grant(now);
        }
    }

    fn remove(&mut self, is_over: impl Fn(&Entry) -> bool) -> bool {
        let ended: BTreeSet<_> =
            self.entries.extract_if(.., |entry| is_over(entry)).map(|entry| entry.holder).collect();
        for &holder in &ended {
            self.changed.insert(holder);
            if self.of(holder).next().is_none() {
                self.held_over.remove(&holder);
                self.pinned.remove(&holder);
            }
        }
        !ended.is_empty()
    }

    fn grant(&mut self, now: Time) {
        for index in 0..self.entries.len() {
            if !self.entries[index].is_held() && self.may_grant(&self.entries[index]) {
                let Entry { holder, lease, until, .. } = &mut self.entries[index];
                *until = Some(now + Duration::from_micros(lease.length_us));
                self.changed.insert(*holder);
            }
        }
        self.find_next_expiry();
    }

    /// The compatibility matrix. Earlier requests count as if they were held, so that none is overtaken.
    fn may_grant(&self, request: &Entry) -> bool {
        let Lease { span, mode, .. } = &request.lease;
        let mut writers = BTreeSet::new();
        for other in &self.entries {
            let theirs = &other.lease;
            let is_ahead = other.is_held() || other.order < request.order;
            if other.holder == request.holder || !is_ahead || shared(span, &theirs.span).is_none() {
                continue;
            }
            if writes(*mode) != writes(theirs.mode)
                && wins_read_write(*mode)
                && wins_read_write(theirs.mode)
            {
                return false;
            }
            if wins_write_write(*mode) && wins_write_write(theirs.mode) {
                writers.insert(other.holder);
                if writers.len() >= self.limit {
                    return false;
                }
            }
        }
        true
    }

    /// Whether a lease keeps those that have none from writing a key.
    pub fn bars_write(&self, key: &[u8]) -> bool {
        let bars = |mode| mode == Mode::Read || wins_write_write(mode);
        self.entries.iter().any(|e| e.is_held() && bars(e.lease.mode) && e.lease.span.contains(key))
    }

    /// The lease that a commit must wait for at final validation, if there is one. `holder` is the offline
    /// transaction that it belongs to; any other commit has the two optimistic modes.
    pub fn obstacle(&self, holder: Option<CommitId>, commit: &Commit) -> Option<&Entry> {
        let held = self.entries.iter().filter(|entry| entry.is_held());
        let own: Vec<_> = held.clone().filter(|entry| Some(entry.holder) == holder).collect();
        let has = |keys: &Span, wins: fn(Mode) -> bool| {
            own.iter().any(|e| wins(e.lease.mode) && covers(&e.lease.span, keys))
        };
        held.filter(|entry| Some(entry.holder) != holder).find(|entry| {
            let Lease { span, mode, .. } = &entry.lease;
            let first = commit.writes.partition_point(|write| write.key < *span.bytes());
            let written = commit.writes[first..].iter().take_while(|w| span.contains(&w.key));
            let mut written = written.map(|write| Span::Key(write.key.clone()));
            let mut read = commit.all_reads().filter_map(|read| shared(&read.span, span));

            *mode == Mode::Read && written.any(|k| !has(&k, |m| writes(m) && wins_read_write(m)))
                || wins_write_write(*mode) && written.any(|key| !has(&key, wins_write_write))
                || writes(*mode)
                    && wins_read_write(*mode)
                    && read.any(|keys| !has(keys, wins_read_write))
        })
    }
}
