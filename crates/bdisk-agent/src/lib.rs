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
    pub use crate::core::{CallId, Config, Core, Interest, Mode, TxnId, WatchId};
    pub use crate::driver::{Connection, Loss, Tuner};
    use crate::{Agent, Builder, Result, Ticket};

    /// Makes an agent that listens through a socket that others share, with losses of its own.
    pub fn attach(builder: Builder, tuner: &Tuner, loss: Option<Loss>) -> Result<Agent> {
        builder.attach(tuner.clone(), loss)
    }

    /// Makes later snapshots wait for the seal to pass every commit heard so far. Nothing is sent.
    pub fn catch_up(agent: &Agent) {
        agent.0.shared.with(Core::catch_up);
    }

    /// What the server last said of its disks.
    pub fn notice(agent: &Agent) -> Option<bdisk_wire::air::Notice> {
        agent.0.shared.with(|core| core.notice().cloned())
    }

    /// The fields of a ticket.
    pub fn fields(ticket: &Ticket) -> &bdisk_net::Ticket {
        &ticket.0
    }
}
