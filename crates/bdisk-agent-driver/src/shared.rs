//! The core behind its lock, as the tasks and the callers of one agent share it.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Core, LogEvent};
use bdisk_text::units::format_duration;
use bdisk_wire::Time;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// Tokio's timers stop while the host sleeps and the core's clock does not, so no wait is longer than this.
pub(crate) const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub(crate) fn now() -> Time {
    Time(bdisk_net::now_micros())
}

/// One agent's core, and the ways to wake those who work on it.
pub(crate) struct Shared {
    core: Mutex<Core>,
    /// The core had an input.
    progress: Notify,
    /// The core has something for the uplink.
    pub(crate) uplink_driver: Notify,
    /// The core has moved to another cell.
    pub(crate) moved: Notify,
    /// The core wants pages.
    receiver: Arc<Notify>,
}

impl Shared {
    pub(crate) fn new(core: Core, receiver: Arc<Notify>) -> Self {
        Self {
            core: Mutex::new(core),
            progress: Notify::new(),
            uplink_driver: Notify::new(),
            moved: Notify::new(),
            receiver,
        }
    }

    /// Works on the core in a way that needs neither task.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut Core) -> T) -> T {
        work(&mut self.core.lock())
    }

    /// Works on the core in a way that may leave something to send.
    pub(crate) fn act(&self, work: impl FnOnce(&mut Core)) {
        let mut core = self.core.lock();
        let before = core.uplink_deadline();
        work(&mut core);
        if core.uplink_deadline() != before {
            self.uplink_driver.notify_one();
        }
    }

    /// Gives the core an input, and wakes whoever waits for one.
    pub(crate) fn input(&self, input: impl FnOnce(&mut Core, Time)) {
        let mut core = self.core.lock();
        let before = (core.is_connected(), core.uplink_deadline());
        let (now, cell) = (now(), core.cell());
        core.set_wall_clock(now, Time(bdisk_net::wall_micros()));
        input(&mut core, now);
        std::iter::from_fn(|| core.poll_log()).for_each(log);
        if core.cell() != cell {
            self.moved.notify_one();
        }
        if before != (core.is_connected(), core.uplink_deadline()) || core.wants_uplink(now) {
            self.uplink_driver.notify_one();
        }
        drop(core);
        self.progress.notify_waiters();
    }

    /// Repeats `step` after every input until it is ready. Past `timeout`, the answer is that of `expire`.
    pub(crate) async fn wait<T>(
        &self,
        timeout: Duration,
        mut step: impl FnMut(&mut Core, Time) -> Poll<T>,
        expire: impl FnOnce(&mut Core) -> T,
    ) -> T {
        let mut deadline = None;
        loop {
            let (progress, sleep) = {
                let mut core = self.core.lock();
                let now = now();
                if let Poll::Ready(answer) = step(&mut core, now) {
                    return answer;
                }
                let deadline = *deadline.get_or_insert(now + timeout);
                if now >= deadline {
                    return expire(&mut core);
                }
                if core.uplink_deadline().is_some() {
                    self.uplink_driver.notify_one();
                }
                if core.interest().pages {
                    self.receiver.notify_one();
                }
                let wake_at =
                    core.stale_at(now).map_or(deadline, |stale_at| stale_at.min(deadline));
                // Made under the lock, so that no input falls between the step and the wait.
                (self.progress.notified(), wake_at.since(now).min(LONGEST_SLEEP))
            };
            _ = tokio::time::timeout(sleep, progress).await;
        }
    }
}

fn log(event: LogEvent) {
    match event {
        LogEvent::Diverged { report } => tracing::warn!(
            "the server does not continue the history that was heard up to report {report}, as after \
             a copied data directory or a failover that lost commits; loading the copy anew"
        ),
        LogEvent::ClocksDisagree { micros } => tracing::warn!(
            "the broadcast's signed time is {} {} this host's clock; either a clock is wrong, or the \
             broadcast is delayed and the copy is older than it says",
            format_duration(Duration::from_micros(micros.unsigned_abs())),
            if micros > 0 { "behind" } else { "ahead of" }
        ),
    }
}
