//! What the handles of one agent have in common.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Core, Result, Waiter};
use bdisk_wire::Time;

use crate::receiver::SharedReceiver;
use crate::shared::Shared;
use crate::task::Task;
use crate::ticket::Ticket;

/// The core and its tasks, which end when the last handle is dropped.
pub(crate) struct Running {
    pub(crate) shared: Arc<Shared>,
    pub(crate) receiver: SharedReceiver,
    pub(crate) uplink_driver: Option<Task>,
    pub(crate) _replica_writer: Option<Task>,
    pub(crate) timeout: Duration,
    pub(crate) ticket: Ticket,
}

impl Running {
    /// Waits for an operation, up to the agent's timeout.
    pub(crate) async fn wait<T>(
        &self,
        waiter: Waiter,
        poll: impl FnMut(&mut Core, Time) -> Poll<Result<T>>,
    ) -> Result<T> {
        self.shared.wait(waiter, self.timeout, poll, |core| Err(core.handle_timeout(waiter))).await
    }
}
