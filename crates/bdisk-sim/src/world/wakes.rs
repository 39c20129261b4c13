//! Checks that an agent's core wakes everyone who has something to do.
//!
//! The simulator polls every waiting operation after every input, so it cannot hang as a real driver would. It
//! notices instead when a poll gets somewhere although a real driver would have slept.

use std::collections::BTreeMap;
use std::task::Poll;

use bdisk_agent_core::{Core, Waiter, Wake};
use bdisk_wire::Time;

use super::{AgentId, World};

#[derive(Default)]
pub(super) struct WakeCheck {
    /// The operations that a real driver would have asleep, and until when at most.
    asleep: BTreeMap<Waiter, Option<Time>>,
    missed: Option<String>,
}

impl WakeCheck {
    pub(super) fn collect(&mut self, core: &mut Core) {
        while let Some(wake) = core.poll_wake() {
            if let Wake::Waiter(waiter) = wake {
                self.asleep.remove(&waiter);
            }
        }
    }
}

impl<T> World<T> {
    /// Polls an operation of an agent, and notes it if that ends or makes a request without having been woken.
    pub fn poll<R>(
        &mut self,
        id: AgentId,
        waiter: impl Into<Waiter>,
        poll: impl FnOnce(&mut Core, Time) -> Poll<R>,
    ) -> Poll<R> {
        let (waiter, (_, now)) = (waiter.into(), self.act(id));
        let super::Node { core, wake_check: check, .. } = &mut self.agents[id.0];
        check.collect(core);
        let asleep = check.asleep.remove(&waiter).filter(|until| until.is_none_or(|at| now < at));
        let sends_at = core.uplink_deadline();
        let result = poll(core, now);
        if asleep.is_some() && (result.is_ready() || core.uplink_deadline() != sends_at) {
            check.missed.get_or_insert(format!("agent {} did not wake {waiter:?}", id.0));
        }
        if result.is_pending() {
            check.asleep.insert(waiter, asleep.unwrap_or_else(|| core.deadline(now, waiter)));
        }
        result
    }

    /// The first wake-up that [`poll`](Self::poll) found missing.
    pub fn missed_wake(&self) -> Option<&str> {
        self.agents.iter().find_map(|node| node.wake_check.missed.as_deref())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bdisk_agent_core::Config;

    use super::*;
    use crate::world::{Link, Setup};

    #[test]
    fn an_operation_that_ends_unwoken_is_noticed() {
        for is_known_to_the_core in [true, false] {
            let mut world = World::<()>::new(Setup::default());
            let agent = world.add_agent(Config::default(), Link::default());
            let first = |core: &mut Core, now| match is_known_to_the_core {
                true => core.poll_mark(now),
                false => Poll::Pending,
            };
            assert!(world.poll(agent, Waiter::Mark, first).is_pending());
            let until = world.now() + Duration::from_millis(500);
            while world.next(until).is_some() {}
            assert!(world.poll(agent, Waiter::Mark, Core::poll_mark).is_ready());
            assert_eq!(world.missed_wake().is_none(), is_known_to_the_core);
        }
    }
}
