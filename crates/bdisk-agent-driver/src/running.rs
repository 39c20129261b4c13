//! What the handles of one agent have in common.

use std::sync::Arc;
use std::time::Duration;

use crate::shared::Shared;
use crate::task::Task;
use crate::ticket::Ticket;
use crate::tuner::Tuner;

/// The core and its tasks, which end when the last handle is dropped.
pub(crate) struct Running {
    pub(crate) shared: Arc<Shared>,
    pub(crate) tuner: Tuner,
    pub(crate) talker: Option<Task>,
    pub(crate) _saver: Option<Task>,
    pub(crate) timeout: Duration,
    pub(crate) ticket: Ticket,
}
