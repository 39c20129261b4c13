//! The file that an agent needs.

use std::path::Path;
use std::str::FromStr;

use bdisk_agent_core::{Error, Result};
use bdisk_net::UplinkAccess;

use crate::error::invalid;

/// Where to listen, whom to trust, and what the holder may do.
///
/// A server writes `admin.ticket` and `listen.ticket` into its data directory, and `bdisk ticket issue` makes more.
/// It may list several cells, which an agent then moves between by itself. Its `Debug` form shows no secret.
#[derive(Clone, Debug)]
pub struct Ticket(pub(crate) bdisk_net::Ticket);

impl Ticket {
    /// Reads a ticket's file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        bdisk_net::Ticket::load(path.as_ref()).map(Self).map_err(invalid)
    }

    /// Whether it lets an agent talk to the server, and not only listen.
    pub fn has_uplink(&self) -> bool {
        self.0.uplink.is_some()
    }

    /// How to reach each of its cells.
    pub(crate) fn uplinks(&self) -> Option<Vec<UplinkAccess>> {
        self.0.cells().into_iter().map(|cell| cell.uplink).collect()
    }
}

/// The addresses and keys in a ticket, which users of the library have no need of.
pub fn ticket_fields(ticket: &Ticket) -> &bdisk_net::Ticket {
    &ticket.0
}

/// Reads the text of a ticket, as from an environment variable or a store of secrets.
impl FromStr for Ticket {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        bdisk_net::Ticket::parse(text).map(Self).map_err(invalid)
    }
}
