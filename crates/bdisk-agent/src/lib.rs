//! Keep a fresh copy of a bdisk database, and run serializable transactions on it.
//!
//! A bdisk server broadcasts its key-value store over UDP multicast. An [`Agent`] listens, and so always knows how
//! old its copy is. Read-only transactions commit at the agent without a byte sent; updates are checked as reports
//! arrive, and validated by the server.
//!
//! ```no_run
//! use bdisk_agent::{Agent, Ticket};
//!
//! # async fn example() -> bdisk_agent::Result<()> {
//! let agent = Agent::builder(Ticket::load("bidder.ticket")?).mirror("lot/").connect().await?;
//!
//! // A consistent snapshot. Nothing is sent.
//! let lots = agent.read(async |txn| txn.scan("lot/").await).await?;
//! println!("{} keys", lots.len());
//!
//! // Run again if another bidder gets in between.
//! agent
//!     .update(async |txn| {
//!         let bid = txn.get("lot/7/bid").await?;
//!         let bid: u64 = bid.and_then(|bid| bid.text()?.parse().ok()).unwrap_or(0);
//!         txn.put("lot/7/bid", (bid + 10).to_string());
//!         Ok(())
//!     })
//!     .await?;
//! # Ok(())
//! # }
//! ```

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

mod agent;
mod backoff;
mod builder;
mod core;
mod driver;
mod entry;
mod error;
mod stats;
mod ticket;
mod transaction;
mod watch;

pub use agent::Agent;
pub use bdisk_txn::Level;
pub use builder::Builder;
pub use entry::{Change, Committed, Entry, Event, Mark};
pub use error::{Error, ErrorKind, Result};
pub use stats::Stats;
pub use ticket::Ticket;
pub use transaction::Transaction;
pub use watch::Watch;

/// For bdisk's own tools. No part of the library's interface: it changes without notice.
#[doc(hidden)]
pub mod internals {
    pub use crate::core::{CallId, Config, Core, Interest, LogEvent, Mode, TxnId, WatchId};
    pub use crate::driver::{Connection, Loss, PageTap, Task, Tuner, detached, feed};
    use crate::{Agent, Builder, Result, Ticket};

    /// Makes an agent that listens through a socket that others share, with losses of its own.
    pub fn attach(builder: Builder, tuner: &Tuner, loss: Option<Loss>) -> Result<Agent> {
        builder.attach(tuner.clone(), loss)
    }

    /// Starts the agent in this one of its ticket's cells, counted round from 0.
    pub fn start_in(mut builder: Builder, cell: usize) -> Builder {
        builder.config.first_cell = cell;
        builder
    }

    /// Makes later snapshots wait for the seal to pass every commit heard so far. Nothing is sent.
    pub fn catch_up(agent: &Agent) {
        agent.0.shared.with(Core::catch_up);
    }

    /// What the server last said of its disks.
    pub fn notice(agent: &Agent) -> Option<bdisk_wire::air::Notice> {
        agent.0.shared.with(|core| core.notice().cloned())
    }

    /// Lends `read` the latest value of one key, under one lock and with no allocation. `None` where that would
    /// have to wait or fail: [`Agent::get`] then does.
    pub fn peek<T>(agent: &Agent, key: &[u8], read: impl FnOnce(Option<&[u8]>) -> T) -> Option<T> {
        let now = crate::driver::now();
        agent.0.shared.with(|core| core.peek(now, key).map(|value| read(value.map(|v| &**v))))
    }

    /// Shows `visit` one snapshot's keys under `prefix`, in order from `from` on, until it returns false.
    pub async fn list(
        agent: &Agent,
        prefix: &[u8],
        from: &[u8],
        visit: impl FnMut(&bdisk_wire::Blob) -> bool,
    ) -> Result<()> {
        agent.begin_read().list(prefix, from, visit).await
    }

    /// Fails if the replica is stale.
    pub fn check_fresh(agent: &Agent) -> Result<()> {
        agent.0.shared.with(|core| core.check_fresh(crate::driver::now()))
    }

    /// The prefixes that an agent mirrors.
    pub fn mirrors(agent: &Agent) -> Vec<bdisk_wire::Blob> {
        agent.0.shared.with(|core| core.config().mirrors.clone())
    }

    /// How long an agent lets a read or a commit wait.
    pub fn timeout(agent: &Agent) -> std::time::Duration {
        agent.0.timeout
    }

    /// Starts an update whose commit fails at once where it would wait for a lease. The error is a timeout.
    pub fn begin_without_waiting(agent: &Agent) -> crate::Transaction {
        let transaction = agent.begin();
        transaction.stop_waiting();
        transaction
    }

    /// The ticket that an agent was made with.
    pub fn ticket(agent: &Agent) -> &Ticket {
        &agent.0.ticket
    }

    /// An error of any kind.
    pub fn error(kind: crate::ErrorKind, cause: impl ToString) -> crate::Error {
        crate::Error::new(kind, cause.to_string())
    }

    /// The fields of a ticket.
    pub fn fields(ticket: &Ticket) -> &bdisk_net::Ticket {
        &ticket.0
    }
}
