//! The server that validates, stores and broadcasts. Internal to bdisk: nothing here is a stable interface.
//!
//! [`core::Core`] is the whole protocol as a state machine. [`Server`] drives it:
//!
//! ```text
//! uplink tasks ──requests──▶ engine thread ──batches──▶ store thread
//!      ▲                      │  │    ▲                      │
//!      └───────replies────────┘  │    └───────durable────────┘
//!                                └──▶ multicast
//! ```
//!
//! Where servers share a store, a follower's store thread reads the log instead, and its uplink tasks pass commits
//! to the leader.

pub mod backup;
mod clock;
mod context;
pub mod core;
mod data_dir;
mod engine;
mod error;
mod keyring;
pub mod repair;
mod server;
mod status;
mod step_workers;
pub mod store;
mod store_worker;
mod tickets;
mod uplink;

pub use crate::core::LeaseRules;
pub use error::Error;
pub use keyring::TicketInfo;
pub use server::{Config, Handle, Server, UPLINK_PORT};
pub use status::{LeaseStatus, Status};
pub use store::postgres::StoreUrl;
pub use uplink::Limits;
