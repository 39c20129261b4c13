//! The agent on Tokio: the handles that `bdisk-agent` gives to users, and the tasks behind them.
//!
//! bdisk's own tools also take single parts from here: a raw [`Connection`] to the server, a [`SharedReceiver`] that many
//! agents share, a [`PageTap`], and the methods of [`AgentExt`]. Those may change with any release.

mod agent;
mod agent_ext;
mod backoff;
mod builder;
mod connection;
mod detached;
mod error;
mod log;
mod page_tap;
mod receiver;
mod replica_file;
mod running;
mod shared;
mod task;
mod ticket;
mod transaction;
mod uplink;
mod watch;

pub use agent::Agent;
pub use agent_ext::AgentExt;
pub use builder::{Builder, start_in_cell};
pub use connection::Connection;
pub use detached::{detached, feed};
pub use page_tap::PageTap;
pub use receiver::{Loss, SharedReceiver};
pub use task::Task;
pub use ticket::{Ticket, ticket_fields};
pub use transaction::Transaction;
pub use watch::Watch;
