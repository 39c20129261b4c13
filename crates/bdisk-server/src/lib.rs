//! The server that validates, stores and broadcasts. Internal to bdisk: nothing here is a stable interface.
//!
//! [`core::Core`] is the whole protocol as a state machine, and [`Server`] drives it with threads and sockets.

pub mod backup;
pub mod core;
mod data_dir;
mod driver;
mod error;
mod keyring;
pub mod repair;
mod status;
pub mod store;

pub use driver::{Config, Handle, Limits, Server, UPLINK_PORT};
pub use error::Error;
pub use keyring::TicketInfo;
pub use status::{LeaseStatus, Status};
pub use store::postgres::StoreUrl;

pub use crate::core::LeaseRules;
