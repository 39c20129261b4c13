//! What the handles of one agent have in common.

use std::sync::Arc;
use std::time::Duration;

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
