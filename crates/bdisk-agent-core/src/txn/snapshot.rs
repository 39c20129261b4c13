//! How a transaction reads at the seal.

use std::task::{Poll, ready};

use bdisk_txn::{Doomed, Observation};
use bdisk_wire::air::Stamp;
use bdisk_wire::{Blob, Span, Time, Timestamp, limits};

use super::{Mode, Txn};
use crate::context::Context;
use crate::feed::sealed_at;
use crate::replica::{Need, View};
use crate::{Entry, Error, Result};

#[derive(Clone, Copy)]
pub(super) struct Snapshot {
    pub(super) at: Timestamp,
    /// On the server's clock.
    pub(super) current_at: Time,
}

impl Snapshot {
    fn sealed(stamp: &Stamp) -> Self {
        Self { at: stamp.seal, current_at: sealed_at(stamp) }
    }
}

impl Txn {
    /// The usual read, without lists or waiting: a mirrored key that has not changed since the snapshot. For any
    /// other it does nothing.
    pub(super) fn get_unchanged(
        &mut self,
        now: Time,
        context: &Context,
        span: &Span,
    ) -> Option<Entry> {
        let (Mode::Snapshot, Span::Key(key), None) = (self.mode, span, &self.fetch) else {
            return None;
        };
        let Poll::Ready(Ok(stamp)) = context.fresh_stamp(now) else { return None };
        let is_first = self.validator.read_count() == 0;
        let snapshot = if is_first { Snapshot::sealed(&stamp) } else { self.snapshot? };
        let age = context.clock.age(now, snapshot.current_at);
        if stamp.seal < self.floor.timestamp || is_first && context.check_age(age).is_err() {
            return None;
        }
        let (version, value) = context.replica.unchanged(key, snapshot.at)?;
        let entry = Entry { key: key.clone(), value: value.clone(), version: version.0, age };
        self.snapshot = Some(snapshot);
        let seen = Observation { version, until: Timestamp::MAX, exact: true };
        self.validator.read_snapshot(span, seen, snapshot.at);
        Some(entry)
    }

    /// Up to `most` keys of a prefix from `from` on, and the snapshot that they are of, which stays the same from
    /// call to call. The transaction reads nothing else.
    pub(crate) fn list(
        &mut self,
        now: Time,
        context: &mut Context,
        prefix: &Span,
        from: &[u8],
        most: usize,
    ) -> Poll<Result<(Timestamp, Vec<Blob>)>> {
        limits::check_key(prefix.bytes()).map_err(Error::invalid)?;
        let stamp = ready!(context.fresh_stamp(now))?;
        let sealed = Snapshot::sealed(&stamp);
        let Snapshot { at, current_at } = self.snapshot.unwrap_or(sealed);
        // Any one key can be viewed only once the whole prefix is loaded.
        let probe = Span::Key(prefix.bytes().clone());
        match context.view(now, &mut self.fetch, prefix, &probe, at) {
            Ok(_) if at >= self.floor.timestamp => {}
            Err(Need::Later(_)) if self.snapshot.is_some() => {
                return Poll::Ready(Err(Doomed.into()));
            }
            _ => return Poll::Pending,
        }
        if self.snapshot.is_none() {
            context.check_age(context.clock.age(now, current_at))?;
            self.snapshot = Some(sealed);
        }
        let keys = context.replica.keys(prefix, from, at).take(most);
        Poll::Ready(Ok((at, keys.cloned().collect())))
    }

    pub(super) fn view_snapshot(
        &mut self,
        now: Time,
        context: &mut Context,
        span: &Span,
    ) -> Poll<Result<View>> {
        let Poll::Ready(stamp) = context.fresh_stamp(now)? else {
            _ = context.view(now, &mut self.fetch, span, span, Timestamp::MAX);
            return Poll::Pending;
        };
        if stamp.seal < self.floor.timestamp {
            return Poll::Pending;
        }
        let sealed = Snapshot::sealed(&stamp);
        let is_first = self.validator.read_count() == 0;
        // A first read that had to wait takes the seal as it is now, if the replica can answer there.
        let freshest =
            is_first.then(|| context.view(now, &mut self.fetch, span, span, sealed.at).ok());
        let (snapshot, view) = match freshest.flatten() {
            Some(view) => (sealed, view),
            None => ready!(self.view_earliest(now, context, span, sealed))?,
        };
        if is_first {
            context.check_age(context.clock.age(now, snapshot.current_at))?;
        }
        self.snapshot = Some(snapshot);
        self.validator.read_snapshot(span, view.seen, snapshot.at);
        Poll::Ready(Ok(view))
    }

    /// Reads at the transaction's snapshot, and moves that only if the replica cannot vouch for it.
    fn view_earliest(
        &mut self,
        now: Time,
        context: &mut Context,
        span: &Span,
        sealed: Snapshot,
    ) -> Poll<Result<(Snapshot, View)>> {
        loop {
            let snapshot = *self.snapshot.get_or_insert(sealed);
            match context.view(now, &mut self.fetch, span, span, snapshot.at) {
                Ok(view) => return Poll::Ready(Ok((snapshot, view))),
                // It waits at a fixed snapshot, or new invalidations could keep it waiting for ever.
                Err(Need::Data(_)) => return Poll::Pending,
                Err(Need::Later(to)) => {
                    self.snapshot = Some(ready!(self.move_snapshot(context, snapshot, to, sealed))?)
                }
            }
        }
    }

    /// Moves the snapshot forward, if all that it has read still holds there.
    fn move_snapshot(
        &self,
        context: &Context,
        from: Snapshot,
        to: Timestamp,
        sealed: Snapshot,
    ) -> Poll<Result<Snapshot>> {
        if !self.validator.holds_at(to) {
            Poll::Ready(Err(Doomed.into()))
        } else if sealed.at < to {
            Poll::Pending
        } else if self.validator.holds_at(sealed.at) {
            Poll::Ready(Ok(sealed))
        } else if context.protocol.orders_by_timestamp() {
            Poll::Ready(Ok(Snapshot { at: to, ..from }))
        } else {
            Poll::Ready(Err(Doomed.into()))
        }
    }
}
