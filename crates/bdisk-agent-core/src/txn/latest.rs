//! How a transaction reads the latest versions.

use std::task::{Poll, ready};

use bdisk_txn::{Doomed, Provenance};
use bdisk_wire::air::Stamp;
use bdisk_wire::uplink::Read;
use bdisk_wire::{Span, Time, Timestamp, limits};

use super::Txn;
use super::snapshot::Snapshot;
use crate::context::Context;
use crate::replica::{Need, View};
use crate::{Error, Result};

impl Txn {
    pub(super) fn view_latest(
        &mut self,
        now: Time,
        context: &mut Context,
        span: &Span,
    ) -> Poll<Result<View>> {
        limits::check_transaction(self.validator.read_count() + 1, 0).map_err(Error::invalid)?;
        let stamp = context.fresh_stamp(now)?;
        ready!(self.locking.poll(context, &mut self.validator))?;
        let at = self.validator.read_point();
        // Asked for even before the server is heard: the answer to a pull has a stamp too.
        let view = context.view(now, &mut self.fetch, span, span, at.timestamp);
        let stamp = ready!(stamp);
        self.validator.check(stamp.seal)?;
        let has_caught_up = stamp.position >= self.floor.position.max(at.position);
        if at.timestamp < Timestamp::MAX {
            // The seal may pass the version that its lock is for before that value has arrived.
            self.snapshot = Some(Snapshot { at: at.timestamp, current_at: stamp.time });
        }
        let (view, overtaken) = match view {
            Ok(view) => (view, None),
            Err(Need::Data(_)) if has_caught_up && at.timestamp == Timestamp::MAX => {
                let (view, snapshot) = ready!(self.view_overtaken(now, context, span, &stamp));
                (view, Some(snapshot))
            }
            Err(Need::Data(_)) => return Poll::Pending,
            Err(Need::Later(_)) => return Poll::Ready(Err(Doomed.into())),
        };
        // The data comes first, so that no lock is held while a page comes round.
        if self.locking.ask(context, &mut self.validator, Some(span)).is_pending() {
            self.dated_at.get_or_insert(now);
            return Poll::Pending;
        }
        if !has_caught_up {
            return Poll::Pending;
        }
        self.snapshot = None;
        if let Some(Snapshot { current_at, .. }) = overtaken {
            let age = context.clock.age(now, current_at);
            context.check_age(age)?;
            self.dated_at = Some((now - age).min(self.dated_at.unwrap_or(now)));
            self.overtaken.entry(span.clone()).or_insert(self.waiting_since);
        }
        let dependencies = context.replica.dependencies(span, view.seen.version);
        self.validator.read(span, view.seen, Provenance { dependencies, lapsed: None })?;
        Poll::Ready(Ok(view))
    }

    /// Reads what was the latest when the read began to wait, or failing that the first later state that is whole.
    ///
    /// A large value that keeps changing is overwritten before it has arrived, so its latest version is never here.
    fn view_overtaken(
        &mut self,
        now: Time,
        context: &Context,
        span: &Span,
        stamp: &Stamp,
    ) -> Poll<(View, Snapshot)> {
        while let Some(snapshot) = &mut self.snapshot {
            let is_fresh = context.check_age(context.clock.age(now, snapshot.current_at)).is_ok();
            match context.replica.view(span, span, snapshot.at) {
                Ok(view) => return Poll::Ready((view, *snapshot)),
                Err(Need::Data(_)) => return Poll::Pending,
                Err(Need::Later(to)) if is_fresh => snapshot.at = to,
                Err(Need::Later(_)) => self.snapshot = None,
            }
        }
        let at = context.newest.max(stamp.seal).max(self.validator.lower());
        self.snapshot = Some(Snapshot { at, current_at: stamp.time });
        self.waiting_since = stamp.position;
        Poll::Pending
    }

    /// Tells the server that overtaken reads were not current at the replica's position.
    ///
    /// The position given may be before the version that was read. Timestamps then leave no room for the commit, but
    /// a graph would take it for a read of the earlier version, so there it ends here.
    pub(super) fn date_overtaken_reads(&self, context: &Context, reads: &mut [Read]) -> Result<()> {
        for read in reads {
            let Some(&position) = self.overtaken.get(&read.span) else { continue };
            if !context.protocol.orders_by_timestamp() {
                return Err(Doomed.into());
            }
            read.as_of = read.as_of.min(position);
        }
        Ok(())
    }
}
