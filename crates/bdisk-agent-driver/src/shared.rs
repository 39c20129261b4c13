//! The core behind its lock, as the tasks and the callers of one agent share it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::task::Poll;
use std::time::Duration;

use bdisk_agent_core::{Core, Waiter, Wake};
use bdisk_wire::Time;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::log::log;

/// Tokio's timers stop while the host sleeps and the core's clock does not, so no wait is longer than this.
pub(crate) const LONGEST_SLEEP: Duration = Duration::from_secs(1);

pub(crate) fn now() -> Time {
    Time(bdisk_net::now_micros())
}

/// Tells the core what the wall clock shows, for an input that bears the server's time. Returns the present.
pub(crate) fn read_clocks(core: &mut Core) -> Time {
    let now = now();
    core.handle_wall_clock(now, Time(bdisk_net::wall_micros()));
    now
}

struct State {
    core: Core,
    /// The callers that sleep, until the core wakes them or they end.
    sleepers: BTreeMap<Waiter, Arc<Notify>>,
}

/// One agent's core, and the ways to wake those who work on it.
pub(crate) struct Shared {
    state: Mutex<State>,
    /// For [`Wake::Uplink`].
    pub(crate) uplink_driver: Notify,
    /// For [`Wake::Moved`].
    pub(crate) moved: Notify,
    /// For [`Wake::Receiver`].
    receiver: Arc<Notify>,
    /// The bytes of all requests sent.
    pub(crate) uplink_bytes: AtomicU64,
}

impl Shared {
    pub(crate) fn new(core: Core, receiver: Arc<Notify>) -> Self {
        Self {
            state: Mutex::new(State { core, sleepers: BTreeMap::new() }),
            uplink_driver: Notify::new(),
            moved: Notify::new(),
            receiver,
            uplink_bytes: AtomicU64::new(0),
        }
    }

    /// Calls the core, and then wakes whom that concerns.
    pub(crate) fn with<T>(&self, call: impl FnOnce(&mut Core) -> T) -> T {
        self.with_state(|state| call(&mut state.core))
    }

    fn with_state<T>(&self, call: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = call(&mut state);
        while let Some(event) = state.core.poll_log() {
            log(event);
        }
        // A read that did not wait has nobody to wake.
        if let Some(first) = state.core.poll_wake() {
            self.wake(state, first);
        }
        result
    }

    fn wake(&self, mut state: MutexGuard<'_, State>, first: Wake) {
        let (mut next, mut woken) = (Some(first), Vec::new());
        while let Some(wake) = next {
            match wake {
                Wake::Waiter(waiter) => woken.extend(state.sleepers.remove(&waiter)),
                Wake::Uplink => self.uplink_driver.notify_one(),
                Wake::Moved => self.moved.notify_one(),
                Wake::Receiver => self.receiver.notify_one(),
            }
            next = state.core.poll_wake();
        }
        // The first thing that a woken caller does is to take the lock.
        drop(state);
        woken.iter().for_each(|sleeper| sleeper.notify_waiters());
    }

    /// Repeats `poll` whenever `waiter` is woken, until it is ready. Past `timeout`, the answer is that of `expire`.
    pub(crate) async fn wait<T>(
        &self,
        waiter: Waiter,
        timeout: Duration,
        mut poll: impl FnMut(&mut Core, Time) -> Poll<T>,
        mut expire: impl FnMut(&mut Core) -> T,
    ) -> T {
        let mut expires_at = None;
        loop {
            let sleep = self.with_state(|State { core, sleepers }| {
                let now = now();
                if let Poll::Ready(answer) = poll(core, now) {
                    return ControlFlow::Break(answer);
                }
                let expires_at = *expires_at.get_or_insert(now + timeout);
                if now >= expires_at {
                    return ControlFlow::Break(expire(core));
                }
                let wake_at =
                    core.deadline(now, waiter).map_or(expires_at, |at| at.min(expires_at));
                // Made under the lock, so that no wake falls between the poll and the sleep.
                let woken = sleepers.entry(waiter).or_default().clone().notified_owned();
                ControlFlow::Continue((wake_at.since(now).min(LONGEST_SLEEP), woken))
            });
            match sleep {
                ControlFlow::Break(answer) => return answer,
                ControlFlow::Continue((longest, woken)) => {
                    _ = tokio::time::timeout(longest, woken).await
                }
            }
        }
    }

    /// Ends a transaction, a sync or a watch.
    pub(crate) fn end(&self, waiter: Waiter) {
        self.with_state(|State { core, sleepers }| {
            core.handle_end(now(), waiter);
            sleepers.remove(&waiter);
        });
    }
}
