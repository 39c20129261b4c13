//! What an application asks of the core outside a transaction, and the end of any operation.

use std::task::{Poll, ready};

use bdisk_wire::uplink::Request;
use bdisk_wire::{Blob, Time, limits};

use crate::watcher::Watcher;
use crate::{CallId, Core, Error, ErrorKind, Event, Mark, Result, Waiter, WatchId, txn};

impl Core {
    /// Asks the server how far it is, so that later reads see every commit acknowledged before now.
    pub fn handle_sync(&mut self, now: Time) -> Result<CallId> {
        txn::check_uplink(&self.context)?;
        Ok(self.context.uplink.call(now, Request::Sync))
    }

    /// Whether the server has answered.
    pub fn poll_sync(&mut self, now: Time, call: CallId) -> Poll<Result<()>> {
        let poll = match self.context.uplink.poll(call) {
            Poll::Ready(outcome) => Poll::Ready(outcome.map(drop)),
            Poll::Pending => self.check_fresh(now).map(|()| Poll::Pending)?,
        };
        self.wait_if_pending(now, call.into(), poll)
    }

    /// Makes later transactions see every commit in the reports so far, sealed or not.
    pub fn handle_catch_up(&mut self) {
        self.floor.timestamp = self.floor.timestamp.max(self.context.newest);
    }

    /// The present moment, which is after the handle's own commits.
    pub fn poll_mark(&mut self, now: Time) -> Poll<Result<Mark>> {
        let stamp = self.context.fresh_stamp(now);
        let stamp = ready!(self.wait_if_pending(now, Waiter::Mark, stamp))?;
        // A later snapshot must have every write before the mark, or such a write is neither seen nor noticed.
        self.handle_catch_up();
        self.floor.position = self.floor.position.max(stamp.position);
        let (epoch, position) = (self.epoch().unwrap_or_default(), self.floor.position);
        self.marked = Some(position).filter(|_| position > stamp.position);
        Poll::Ready(Ok(Mark { epoch, position, writer: self.history.writer_of(position) }))
    }

    /// A mark may be ahead of the replica. Only the reports up to it tell which timestamps a snapshot must cover,
    /// since the handle's own last commit may be dated before them.
    pub(crate) fn raise_floors_to_mark(&mut self) {
        let Some(marked) = self.marked else { return };
        let position = self.context.feed.position();
        self.handle_catch_up();
        self.txns.values_mut().for_each(|txn| txn.reach(position, self.floor.timestamp));
        self.marked = Some(marked).filter(|_| marked > position);
    }

    /// Whether the server has been heard and every mirror is whole.
    pub fn poll_ready(&mut self, now: Time) -> Poll<Result<()>> {
        let is_ready =
            self.context.fresh_stamp(now)?.is_ready() && self.context.replica.is_loaded();
        let poll = if is_ready { Poll::Ready(Ok(())) } else { Poll::Pending };
        self.wait_if_pending(now, Waiter::Ready, poll)
    }

    /// Starts a watch.
    pub fn handle_watch(&mut self, prefix: Blob) -> Result<WatchId> {
        limits::check_key(&prefix).map_err(Error::invalid)?;
        self.next_id += 1;
        let from = self.context.newest.max(self.floor.timestamp);
        self.watchers.insert(WatchId(self.next_id), Watcher::new(prefix, from));
        Ok(WatchId(self.next_id))
    }

    /// The next event of a watch.
    pub fn poll_watch(&mut self, now: Time, id: WatchId) -> Poll<Event> {
        let watcher = self.watchers.get_mut(&id).expect("the watch has not ended");
        let poll = watcher.poll(now, &mut self.context);
        self.wait_if_pending(now, id.into(), poll)
    }

    /// The caller gives up on an operation that has just been `Pending`. Returns the error, which ends a transaction.
    pub fn handle_timeout(&mut self, waiter: impl Into<Waiter>) -> Error {
        let Waiter::Txn(id) = waiter.into() else {
            return Error::new(ErrorKind::Timeout, format!("timed out: {}", self.context.advice()));
        };
        match self
            .run_operation(id, |txn, context| Poll::Ready(Err::<(), _>(txn.time_out(context))))
        {
            Poll::Ready(Err(error)) => error,
            _ => unreachable!("the step fails"),
        }
    }

    /// Forgets a transaction, a sync or a watch. A transaction that has not committed is aborted.
    pub fn handle_end(&mut self, now: Time, waiter: impl Into<Waiter>) {
        let waiter = waiter.into();
        self.wakes.forget(waiter);
        match waiter {
            Waiter::Txn(id) => {
                if let Some(txn) = self.txns.remove(&id) {
                    txn.end(now, &mut self.context);
                }
            }
            Waiter::Watch(id) => {
                if let Some(watcher) = self.watchers.remove(&id) {
                    watcher.end(now, &mut self.context);
                }
            }
            Waiter::Sync(call) => _ = self.context.uplink.cancel(call),
            Waiter::Mark | Waiter::Ready => {}
        }
    }
}
