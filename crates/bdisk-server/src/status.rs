//! The catalogue of the server's counters.

use bdisk_wire::air::Notice;
use serde::{Deserialize, Serialize};

/// What a server says about itself. Counts are since it started. Scripts read these names: add, never rename.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The concurrency control.
    pub protocol: String,
    /// The epoch of the database.
    pub epoch: u64,
    /// Whether the broadcast is encrypted.
    pub encrypted: bool,
    /// Milliseconds since the start.
    pub uptime_ms: u64,
    /// What is wrong with the store, if it has failed or cannot be reached.
    pub store_error: Option<String>,
    /// The URL of a store that several servers share, without its password.
    pub store: Option<String>,
    /// The address of its uplink, which tells one cell from another.
    pub uplink: String,
    /// Whether this server takes commits itself, as one with a store of its own always does.
    pub leading: bool,
    /// Where a follower sends commits, if it knows of a leader.
    pub leader: Option<String>,
    /// How many commits a follower had yet to read when it last read the log.
    pub commits_behind: u64,
    /// Times that a follower was too far behind the log, and loaded the database anew.
    pub reloads: u64,
    /// Why nothing is being aired, if the last send failed.
    pub send_error: Option<String>,

    /// Keys in the database.
    pub keys: u64,
    /// About how many bytes they take on pages.
    pub data_bytes: u64,
    /// The number of the last report, which counts every commit of the epoch.
    pub report: u64,
    /// The newest timestamp reported.
    pub timestamp: u64,
    /// The seal.
    pub seal: u64,

    /// Commits accepted.
    pub accepted: u64,
    /// Those among them that were dated before an earlier commit.
    pub dated_back: u64,
    /// Commits rejected for a conflict.
    pub rejected: u64,
    /// Commits that were sent again and answered from their receipt.
    pub duplicates: u64,
    /// Writes to the store, each of one or more commits.
    pub batches: u64,
    /// Commits that wait for the store or for room on the air, and requests that wait for locks.
    pub waiting_commits: u64,

    /// The rate, the cycle and the disks.
    #[serde(flatten)]
    pub program: Notice,
    /// Reports made, heartbeats apart.
    pub reports: u64,
    /// Bytes aired as reports and heartbeats.
    pub report_bytes: u64,
    /// Bytes aired as repeats of reports.
    pub repeat_bytes: u64,
    /// Bytes aired as pages.
    pub page_bytes: u64,
    /// The part of `page_bytes` that was the content of catch-up windows.
    pub window_bytes: u64,
    /// The part of those three that was repair datagrams.
    pub repair_bytes: u64,
    /// Datagrams aired.
    pub datagrams: u64,
    /// Sends that the kernel refused.
    pub send_errors: u64,
    /// Requests to repeat reports.
    pub repairs_asked: u64,
    /// Reports repeated because of them.
    pub repairs_granted: u64,

    /// Open uplinks that have shown a ticket.
    pub connections: u64,
    /// Connections and requests that were refused or cut off.
    pub refused: u64,
    /// Pulls answered.
    pub pulls: u64,
    /// Bytes of requests read from uplinks.
    pub uplink_bytes: u64,

    /// Offline transactions committed.
    pub offline_committed: u64,
    /// Offline transactions refused or aborted.
    pub offline_refused: u64,
    /// Open transactions whose validated steps are kept here.
    pub offline_open: u64,
    /// Steps that ran again, in transactions that went on.
    pub steps_rerun: u64,
    /// The leases that are held or waited for, in the order of the queue.
    pub leases: Vec<LeaseStatus>,
}

/// Who holds or waits for what.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LeaseStatus {
    /// The id of the offline transaction.
    pub transaction: String,
    /// The name of its ticket.
    pub ticket: String,
    /// The key or prefix, escaped.
    pub key: String,
    /// Whether that is a prefix.
    pub is_prefix: bool,
    /// The mode.
    pub mode: String,
    /// Milliseconds until it ends; `None` while it waits.
    pub left_ms: Option<u64>,
}
