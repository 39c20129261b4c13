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

pub mod backup;
pub mod core;
mod data_dir;
mod engine;
mod error;
mod keyring;
mod server;
mod status;
pub mod store;
mod tickets;
mod uplink;
mod workers;

pub use crate::core::LeaseRules;
pub use error::Error;
pub use keyring::TicketInfo;
pub use server::{Config, Handle, Server, UPLINK_PORT};
pub use status::{LeaseStatus, Status};
pub use uplink::Limits;
