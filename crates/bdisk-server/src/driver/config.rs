//! The settings of a server.

use std::net::SocketAddr;
use std::path::PathBuf;

use bdisk_net::Groups;
use bdisk_schedule::Schedule;
use bdisk_txn::Protocol;

use super::accounts::Limits;
use crate::{LeaseRules, StoreUrl};

/// The default port of the uplink.
pub const UPLINK_PORT: u16 = 7401;

/// How to run a server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The data directory, which is made if need be.
    pub data: PathBuf,
    /// A store to share with other servers. The data directory then holds only tickets.
    pub store: Option<StoreUrl>,
    /// Where those servers reach this one's uplink; if `None`, where agents do.
    pub peer_address: Option<SocketAddr>,
    /// How much of the log it keeps for them while it leads.
    pub log_bytes: u64,
    /// What to air, and how fast.
    pub schedule: Schedule,
    /// Where to broadcast; loopback if `None`.
    pub interface: Option<String>,
    /// The multicast groups.
    pub groups: Groups,
    /// How many routers a datagram may cross; if `None`, 0 on loopback and else 1.
    pub ttl: Option<u32>,
    /// Where to accept uplinks; if `None`, [`UPLINK_PORT`] on the interface's address.
    pub listen: Option<SocketAddr>,
    /// The concurrency control.
    pub protocol: Protocol,
    /// Whether to encrypt the broadcast.
    pub encrypt: bool,
    /// What uplinks may take.
    pub limits: Limits,
    /// What leases offline transactions get.
    pub leases: LeaseRules,
}

impl Config {
    /// The defaults, with which nothing leaves the host.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            store: None,
            peer_address: None,
            log_bytes: 256 << 20,
            schedule: Schedule::default(),
            interface: None,
            groups: Groups::default(),
            ttl: None,
            listen: None,
            protocol: Protocol::default(),
            encrypt: false,
            limits: Limits::default(),
            leases: LeaseRules::default(),
        }
    }
}
