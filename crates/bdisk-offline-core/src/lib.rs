//! Offline work without the network or a directory: transactions, the hoard that they read and the queue that they
//! wait in.
//!
//! `bdisk-offline` keeps these in files and syncs them over an uplink. The simulator keeps them in memory.

mod error;
mod file;
mod hoard;
mod id;
mod outcome;
mod queue;
mod transaction;

pub use bdisk_wire::offline::Mode as LeaseMode;
pub use error::{invalid, unexpected_answer};
pub use hoard::Hoard;
pub use id::parse_id;
pub use outcome::{LeaseOutcome, Outcome, State, Status, StepOutcome};
pub use queue::Queue;
pub use transaction::{Lease, Step, Transaction};
