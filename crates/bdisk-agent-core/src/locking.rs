//! Carries one transaction's requests for locks, one at a time, under a protocol that makes any.

use std::task::{Poll, ready};

use bdisk_txn::Validator;
use bdisk_wire::uplink::Request;
use bdisk_wire::{Span, Time};

use crate::Result;
use crate::context::Context;
use crate::uplink::CallId;

#[derive(Default)]
pub(crate) struct Locking {
    call: Option<CallId>,
    /// The commit has taken the locks over.
    is_committed: bool,
}

impl Locking {
    /// Asks for the locks that reading `span`, or else the writes so far, still need. Ready if there are none.
    pub(crate) fn ask(
        &mut self,
        context: &mut Context,
        validator: &mut Validator,
        span: Option<&Span>,
    ) -> Poll<()> {
        let Some(lock) = validator.lock(span, || context.uplink.holder_id()) else {
            return Poll::Ready(());
        };
        // Others may be waiting behind this transaction, so it is due at once.
        self.call = Some(context.uplink.call(Time(0), Request::Lock(lock)));
        Poll::Pending
    }

    /// Ready once all that was asked for is granted.
    pub(crate) fn poll(
        &mut self,
        context: &mut Context,
        validator: &mut Validator,
    ) -> Poll<Result<()>> {
        if let Some(call) = self.call {
            let point = ready!(context.uplink.poll(call))?;
            self.call = None;
            validator.granted(point);
        }
        Poll::Ready(Ok(()))
    }

    /// Ready once a commit can name the holder. It need not wait for later grants, as it takes those locks itself.
    pub(crate) fn poll_first(
        &mut self,
        context: &mut Context,
        validator: &mut Validator,
    ) -> Poll<Result<()>> {
        let granted = self.poll(context, validator)?;
        let is_dated = validator.holder().is_none_or(|holder| holder.timestamp.0 > 0);
        if granted.is_ready() || is_dated { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    pub(crate) fn call(&self) -> Option<CallId> {
        self.call
    }

    pub(crate) fn committed(&mut self) {
        self.is_committed = true;
    }

    pub(crate) fn end(self, now: Time, context: &mut Context, validator: &Validator) {
        self.call.map(|call| context.uplink.cancel(call));
        if let Some(holder) = validator.holder().filter(|_| !self.is_committed) {
            context.uplink.release(now, holder.id);
        }
    }
}
