//! The core's side of transactions.

use std::task::{Poll, ready};
use std::time::Duration;

use bdisk_wire::{Blob, Span, Time};

use crate::context::Context;
use crate::txn::{Mode, Txn};
use crate::{Committed, Core, Entry, Error, ErrorKind, Mark, Result, TxnId};

/// A commit expires this long before its timeout, so that the server can still say that it was not applied.
const EXPIRY_MARGIN: Duration = Duration::from_millis(250);

impl Core {
    /// Starts a transaction.
    pub fn handle_begin(&mut self, mode: Mode) -> TxnId {
        self.next_id += 1;
        let txn = Txn::new(mode, self.floor, self.marked, &self.context);
        self.txns.insert(TxnId(self.next_id), Box::new(txn));
        TxnId(self.next_id)
    }

    /// Runs one operation of a transaction. Its first error is counted, and is the answer to every later operation.
    pub(crate) fn run_operation<T>(
        &mut self,
        id: TxnId,
        operation: impl FnOnce(&mut Txn, &mut Context) -> Poll<Result<T>>,
    ) -> Poll<Result<T>> {
        let txn = self.txns.get_mut(&id).expect("the transaction has not ended");
        if let Some(failure) = &txn.failure {
            return Poll::Ready(Err(failure.clone()));
        }
        let result = ready!(operation(txn, &mut self.context));
        match &result {
            Ok(_) if txn.is_submitted() => {}
            Ok(_) => self.floor.timestamp = self.floor.timestamp.max(txn.validator.lower()),
            Err(error) => {
                match error.kind() {
                    ErrorKind::Conflict | ErrorKind::Changed if txn.is_submitted() => {
                        self.stats.rejected += 1
                    }
                    ErrorKind::Conflict => self.stats.aborted_early += 1,
                    ErrorKind::Unknown => self.stats.unknown += 1,
                    _ => {}
                }
                txn.failure = Some(error.clone());
            }
        }
        Poll::Ready(result)
    }

    /// Runs an operation that may have to wait.
    fn poll_operation<T>(
        &mut self,
        now: Time,
        id: TxnId,
        operation: impl FnOnce(&mut Txn, &mut Context) -> Poll<Result<T>>,
    ) -> Poll<Result<T>> {
        let poll = self.run_operation(id, operation);
        self.wait_if_pending(now, id.into(), poll)
    }

    /// Reads a key or a prefix.
    pub fn poll_read(&mut self, now: Time, id: TxnId, span: &Span) -> Poll<Result<Vec<Entry>>> {
        match span {
            Span::Key(_) => self.poll_get(now, id, span).map_ok(Vec::from_iter),
            Span::Prefix(_) => {
                self.poll_operation(now, id, |txn, context| txn.read(now, context, span))
            }
        }
    }

    /// Reads a span that is one key.
    pub fn poll_get(&mut self, now: Time, id: TxnId, key: &Span) -> Poll<Result<Option<Entry>>> {
        self.poll_operation(now, id, |txn, context| txn.get(now, context, key))
    }

    /// A whole transaction that reads one key, if a fresh mirror can answer it at once.
    pub fn poll_peek(&mut self, now: Time, key: &[u8]) -> Option<Option<&Blob>> {
        let Poll::Ready(Ok(stamp)) = self.context.fresh_stamp(now) else { return None };
        if stamp.position < self.floor.position {
            return None;
        }
        let (version, value) = self.context.replica.peek(key)?;
        self.floor.timestamp = self.floor.timestamp.max(version);
        self.stats.committed_locally += 1;
        Some(value)
    }

    /// Up to `most` keys of a prefix from `from` on, of the same snapshot at every call. No other read may join it.
    pub fn poll_list(
        &mut self,
        now: Time,
        id: TxnId,
        prefix: &Span,
        from: &[u8],
        most: usize,
    ) -> Poll<Result<Vec<Blob>>> {
        let (at, keys) = ready!(self.poll_operation(now, id, |txn, context| {
            txn.list(now, context, prefix, from, most)
        }))?;
        self.floor.timestamp = self.floor.timestamp.max(at);
        Poll::Ready(Ok(keys))
    }

    /// Writes or deletes a key. An error shows at the next operation.
    pub fn handle_write(&mut self, id: TxnId, key: Blob, value: Option<Blob>) {
        _ = self.run_operation(id, |txn, context| txn.write(context, key, value).into());
    }

    /// Asks the server to validate the transaction before those that are due later.
    pub fn handle_deadline(&mut self, id: TxnId, deadline: Time) {
        self.txns.get_mut(&id).expect("the transaction has not ended").deadline = Some(deadline);
    }

    /// Makes the commit fail if `key` was written after `mark`. An error shows at the next operation.
    pub fn handle_require_unchanged(&mut self, id: TxnId, key: Blob, mark: Mark) {
        let is_comparable = self.epoch() == Some(mark.epoch)
            && self.history.writer_of(mark.position) == mark.writer
            && mark.position <= self.context.uplink.server_position();
        _ = self.run_operation(id, |txn, context| {
            Poll::Ready(match is_comparable {
                true => txn.require_unchanged(context, key, mark.position),
                false => Err(Error::new(
                    ErrorKind::Changed,
                    "the mark is from another history of the database",
                )),
            })
        });
    }

    /// The error that has ended a transaction, if one has.
    pub fn failure(&self, id: TxnId) -> Option<&Error> {
        self.txns[&id].failure.as_ref()
    }

    /// The age of what a transaction reads.
    pub fn age_of(&self, now: Time, id: TxnId) -> Option<Duration> {
        self.txns[&id].age(now, &self.context)
    }

    /// Says when the caller will [give up](Self::handle_timeout) on the commit. The server does not apply it after that.
    /// Call it before [`poll_commit`](Self::poll_commit).
    pub fn handle_expiry(&mut self, now: Time, id: TxnId, timeout: Duration) {
        let expiry = now + timeout.saturating_sub(EXPIRY_MARGIN.min(timeout / 10));
        self.txns.get_mut(&id).expect("the transaction has not ended").expiry = Some(expiry);
    }

    /// Commits a transaction. Once this is ready, only [`handle_end`](Self::handle_end) may follow.
    pub fn poll_commit(&mut self, now: Time, id: TxnId) -> Poll<Result<Committed>> {
        let point = ready!(self.poll_operation(now, id, |txn, context| txn.commit(now, context)))?;
        match point {
            Some(_) => self.stats.committed += 1,
            None => self.stats.committed_locally += 1,
        }
        Poll::Ready(Ok(Committed { version: point.map(|point| point.timestamp.0) }))
    }

    /// Makes a transaction fail at the next lease that its commit meets. Returns whether it has met one and is on
    /// its way again, so that one more answer tells its outcome.
    pub fn handle_fail_if_leased(&mut self, id: TxnId) -> bool {
        self.txns
            .get_mut(&id)
            .expect("the transaction has not ended")
            .stop_waiting(&mut self.context)
    }
}
