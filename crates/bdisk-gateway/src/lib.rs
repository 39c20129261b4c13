//! Internal to bdisk: the Redis protocol over an agent.
//!
//! ```text
//! listener ─▶ connection ─▶ resp::Parser ─▶ session ─┬─▶ reads ───────────────▶ replica
//!                 ▲                                  ├─▶ writer, in batches ──▶ uplink
//!                 └──────── resp::Replies ◀──────────┴── notify ◀───────────── watches
//! ```

mod command;
mod connection;
mod data;
mod gateway;
mod glob;
mod limits;
mod listener;
mod notify;
mod password;
mod resp;
mod session;
mod shared;

pub use gateway::{Config, Error, Gateway};
pub use password::Password;
