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

pub use bdisk_agent_core::{
    Change, Committed, Entry, Error, ErrorKind, Event, Mark, Result, Stats,
};
pub use bdisk_agent_driver::{Agent, Builder, Ticket, Transaction, Watch};
pub use bdisk_txn::Level;
