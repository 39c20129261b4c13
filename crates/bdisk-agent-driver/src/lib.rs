//! The agent on Tokio: the handles that `bdisk-agent` gives to users, and the tasks behind them.
//!
//! bdisk's own tools also take single parts from here: a raw [`Connection`] to the server, a [`Tuner`] that many
//! agents share, a [`PageTap`], and the methods of [`AgentExt`]. Those may change with any release.

mod agent;
mod agent_ext;
mod backoff;
mod builder;
mod connection;
mod detached;
mod error;
mod page_tap;
mod replica_file;
mod running;
mod shared;
mod talker;
mod task;
mod ticket;
mod transaction;
mod tuner;
mod watch;

pub use agent::Agent;
pub use agent_ext::AgentExt;
pub use builder::{Builder, start_in_cell};
pub use connection::Connection;
pub use detached::{detached, feed};
pub use page_tap::PageTap;
pub use task::Task;
pub use ticket::{Ticket, ticket_fields};
pub use transaction::Transaction;
pub use tuner::{Loss, Tuner};
pub use watch::Watch;
