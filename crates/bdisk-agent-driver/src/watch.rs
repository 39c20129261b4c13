//! A watch's handle.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bdisk_agent_core::{Core, Event, Result, WatchId};

use crate::running::Running;

/// The changes under a prefix, as whole transactions in serial order.
///
/// Applying every [`Event::Changes`] to an empty map gives, after each, a state that the database really had.
#[must_use]
pub struct Watch {
    agent: Arc<Running>,
    id: WatchId,
}

impl Watch {
    pub(crate) fn new(agent: Arc<Running>, prefix: &[u8]) -> Result<Self> {
        Ok(Self { id: agent.shared.with(|core| core.handle_watch(prefix.into()))?, agent })
    }

    /// Waits for the next event. A watch outlives silence, restarts and restores, so it never ends or fails.
    ///
    /// Dropping the future loses no event.
    pub async fn next(&mut self) -> Event {
        let never = |_: &mut _| unreachable!("the wait has no end");
        let poll = |core: &mut Core, now| core.poll_watch(now, self.id);
        self.agent.shared.wait(self.id.into(), Duration::MAX, poll, never).await
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.agent.shared.end(self.id.into());
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}
