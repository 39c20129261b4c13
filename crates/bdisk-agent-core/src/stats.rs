//! The catalogue of an agent's counters.

use serde::Serialize;

/// What an agent has done since it was made, and how its replica stands.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The age of the replica in milliseconds; `None` until the server is heard.
    pub age_ms: Option<u64>,
    /// Whether reads fail because the replica is past `max_age`.
    pub stale: bool,
    /// Whether every mirrored prefix has been loaded, and can be read.
    pub complete: bool,
    /// The epoch of the database; 0 until the server is heard.
    pub epoch: u64,
    /// The number of the last report applied.
    pub report: u64,
    /// The server's own clock in the last datagram heard, in microseconds since 1970. It tells a replay from live.
    pub server_time_us: u64,
    /// Which of the ticket's cells it is in, from 0.
    pub cell: u64,
    /// Keys in the replica.
    pub keys: u64,
    /// About how much memory the cache takes.
    pub cache_bytes: u64,

    /// Transactions that the server accepted.
    pub committed: u64,
    /// Read-only transactions that committed here.
    pub committed_locally: u64,
    /// Transactions that were found doomed here, and never sent.
    pub aborted_early: u64,
    /// Transactions that the server rejected.
    pub rejected: u64,
    /// Commits whose outcome is unknown.
    pub unknown: u64,

    /// Reads outside the mirrors that the cache had.
    pub cache_hits: u64,
    /// Reads outside the mirrors that had to wait.
    pub cache_misses: u64,
    /// Keys evicted from the cache.
    pub cache_evictions: u64,
    /// Pulls sent.
    pub pulls: u64,
    /// Requests to repeat reports.
    pub repairs_asked: u64,
    /// Bytes of requests sent on the uplink, without TLS.
    pub uplink_bytes: u64,

    /// Times that a report was missing when its successor arrived.
    pub gaps: u64,
    /// Times that the replica was loaded anew, after a gap that could not be repaired or a restore.
    pub reloads: u64,
    /// Times that it got past such a gap from a catch-up window instead.
    pub catch_ups: u64,
    /// Times that it moved to another cell.
    pub moves: u64,
    /// Lost datagrams that were rebuilt from repair datagrams.
    pub rebuilt_datagrams: u64,
    /// Datagrams that reached the socket.
    pub datagrams: u64,
    /// Their bytes.
    pub received_bytes: u64,
    /// Datagrams that the kernel dropped because the receive buffer was full.
    pub kernel_drops: u64,
    /// Times that the groups were joined again after silence.
    pub rejoins: u64,
    /// Datagrams that were not even verified, since the replica needed no pages or repeats.
    pub skipped: u64,
    /// Datagrams of other programs and other databases.
    pub dropped_foreign: u64,
    /// Datagrams that did not parse.
    pub dropped_malformed: u64,
    /// Datagrams in a newer format or protocol.
    pub dropped_unsupported: u64,
    /// Datagrams that the server did not sign.
    pub dropped_forged: u64,
    /// Datagrams encrypted with a key that the agent does not have.
    pub dropped_no_key: u64,
    /// Authentic datagrams from too long ago.
    pub dropped_old: u64,
    /// Datagrams that were heard before.
    pub dropped_duplicate: u64,
}

impl Stats {
    pub(crate) fn count_drop(&mut self, reason: bdisk_wire::block::Dropped, datagrams: u64) {
        use bdisk_wire::block::Dropped;
        *match reason {
            Dropped::Foreign => &mut self.dropped_foreign,
            Dropped::Malformed => &mut self.dropped_malformed,
            Dropped::Unsupported => &mut self.dropped_unsupported,
            Dropped::Forged => &mut self.dropped_forged,
            Dropped::NoKey => &mut self.dropped_no_key,
            Dropped::Old => &mut self.dropped_old,
            Dropped::Duplicate => &mut self.dropped_duplicate,
        } += datagrams;
    }
}
