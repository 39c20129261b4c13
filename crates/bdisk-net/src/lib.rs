//! Internal to bdisk: multicast sockets, TLS and tickets.
//!
//! Everything that the drivers need from the operating system is here, so that the cores need nothing.
//! The broadcast goes from a [`Sender`] to any number of [`Receiver`]s, on two [`Groups`] and one
//! [`Interface`]. The uplink is [`frame`]s over [`tls`]. A [`Ticket`] tells an agent where to find both.
//! Payloads are opaque bytes throughout.

mod clock;
mod error;
pub mod frame;
mod groups;
mod interface;
mod membership;
mod receiver;
mod secret;
mod sender;
mod sys;
mod ticket;
pub mod tls;

pub use clock::{now_micros, wall_micros};
pub use error::Error;
pub use groups::{Group, Groups};
pub use interface::Interface;
pub use receiver::{Datagrams, Receiver, ReceiverOptions, ReceiverStats};
pub use secret::{Secret, random, replace_secret, write_secret};
pub use sender::Sender;
pub use ticket::{BroadcastKey, Cell, MAX_CELLS, Ticket, UplinkAccess};

/// The largest datagram: a 9,000-byte jumbo frame less the IPv6 and UDP headers.
pub const MAX_DATAGRAM_BYTES: usize = 8952;
