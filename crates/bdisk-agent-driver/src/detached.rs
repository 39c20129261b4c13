//! An agent without sockets, for a fuzzer that carries its messages in memory.

use std::sync::Arc;
use std::time::Duration;

use bdisk_agent_core::{Config, Core};
use bdisk_wire::Time;

use crate::agent::Agent;
use crate::receiver::SharedReceiver;
use crate::running::Running;
use crate::shared::{Shared, now, read_clocks};
use crate::task::Task;
use crate::ticket::Ticket;

/// An agent that hears only what it is [fed](feed), and never times out.
pub fn detached(ticket: Ticket, config: Config) -> Agent {
    let (receiver, uplink_driver) =
        (SharedReceiver::silent(&ticket), config.has_uplink.then(|| Task::spawn(async {})));
    let shared = Arc::new(Shared::new(Core::new(now(), config, [0; 32]), receiver.waker()));
    Agent(Arc::new(Running {
        shared,
        receiver,
        uplink_driver,
        _replica_writer: None,
        timeout: Duration::MAX,
        ticket,
    }))
}

/// Gives the core of an agent an input, and wakes whom that concerns.
pub fn feed(agent: &Agent, input: impl FnOnce(&mut Core, Time)) {
    agent.0.shared.with(|core| {
        let now = read_clocks(core);
        input(core, now);
    });
}
