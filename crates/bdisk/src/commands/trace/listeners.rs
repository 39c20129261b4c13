//! Keeps a fast replay from overrunning the agents on this host.
//!
//! Multicast has no flow control, and nothing repeats the end of a trace: an agent that drops it never gets it.
//! Linux shows how full each socket's buffer is, so the replay waits for those on its port. Elsewhere it cannot.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// This much, and as much again between two looks, fits the smallest buffer that Linux grants by default.
const BACKLOG_BYTES: usize = 192 << 10;
/// About what the kernel charges for a datagram beside its bytes.
const OVERHEAD_BYTES: usize = 1 << 10;
/// A socket that stays full for this long is not being read, and is not waited for again.
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_micros(500);

#[derive(Default)]
pub(super) struct Listeners {
    unchecked_bytes: usize,
    /// By inode.
    given_up: BTreeSet<u64>,
}

impl Listeners {
    /// Notes what was sent to a group, and returns once its listeners have room for more.
    pub(super) fn sent(&mut self, group: SocketAddr, datagrams: usize, bytes: usize) {
        self.unchecked_bytes += bytes + datagrams * OVERHEAD_BYTES;
        if self.unchecked_bytes < BACKLOG_BYTES {
            return;
        }
        self.unchecked_bytes = 0;
        let path = if group.is_ipv4() { "/proc/net/udp" } else { "/proc/net/udp6" };
        let started = Instant::now();
        while let Ok(table) = std::fs::read_to_string(path) {
            let full: BTreeSet<_> = full_sockets(&table, group.port()).collect();
            if full.is_subset(&self.given_up) {
                return;
            }
            if started.elapsed() > PATIENCE {
                tracing::warn!("a listener on port {} is not reading; going on", group.port());
                self.given_up = full;
                return;
            }
            std::thread::sleep(PAUSE);
        }
    }
}

/// The inodes of the sockets on a port that have a backlog, from a table as `proc_net(5)` describes it.
fn full_sockets(table: &str, port: u16) -> impl Iterator<Item = u64> {
    let after_colon = |field: &str| usize::from_str_radix(field.split_once(':')?.1, 16).ok();
    table.lines().filter_map(move |line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [_, local, _, _, queues, _, _, _, _, inode, ..] = fields[..] else { return None };
        let is_full =
            after_colon(local)? == usize::from(port) && after_colon(queues)? > BACKLOG_BYTES;
        inode.parse().ok().filter(|_| is_full)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_backlog_on_the_port_counts() {
        let table = "\
  sl  local_address rem_address   st tx_queue rx_queue tr tm->when retrnsmt   uid  timeout inode ref pointer drops
  10: 00000000:1CE8 00000000:0000 07 00000000:00100000 00:00000000 00000000     0        0 11 2 0 0
  10: 00000000:1CE8 00000000:0000 07 00100000:00000900 00:00000000 00000000     0        0 22 2 0 0
  11: 00000000:1CE9 00000000:0000 07 00000000:00100000 00:00000000 00000000     0        0 33 2 0 0";
        assert_eq!(full_sockets(table, 7400).collect::<Vec<_>>(), [11]);
    }
}
