//! The commits since the last seal, and which of them a newcomer conflicts with.

use std::collections::BTreeSet;

use bdisk_wire::Timestamp;
use bdisk_wire::uplink::Commit;

use crate::history::History;
use crate::spans::SpanMap;

/// Past either bound the interval is sealed early. The first also keeps a report's bitmap within 512 bytes.
const NODES: usize = 1 << 12;
const READS_AND_EDGES: usize = 1 << 16;

/// A commit's number within its interval, in commit order.
pub(super) type Node = usize;

/// A commit that asks for a place, and its edges.
pub(crate) struct Newcomer {
    pub(super) node: Node,
    /// It must follow these: they wrote what it read, or used what it writes.
    pub(super) after: BTreeSet<Node>,
    /// It must follow every node below this too, as its handle may have seen them.
    pub(super) floor: Node,
    /// It must precede these: it missed their writes.
    pub(super) before: BTreeSet<Node>,
}

impl Newcomer {
    pub(super) fn follows(&self, node: Node) -> bool {
        node < self.floor || self.after.contains(&node)
    }
}

pub(super) struct Interval {
    seal: Timestamp,
    nodes: usize,
    reads_and_edges: usize,
    /// For a key, only those since its last write. The others precede that write already.
    readers: SpanMap<Vec<Node>>,
}

impl Interval {
    pub(super) fn after(seal: Timestamp) -> Self {
        Self { seal, nodes: 0, reads_and_edges: 0, readers: SpanMap::default() }
    }

    pub(super) fn newest(&self) -> Timestamp {
        Timestamp(self.seal.0 + self.nodes as u64)
    }

    /// The commit with this timestamp, unless it is sealed.
    pub(super) fn node(&self, timestamp: Timestamp) -> Option<Node> {
        timestamp.0.checked_sub(self.seal.0 + 1).map(|node| node as Node)
    }

    /// Draws the edges from the versions that were read. `None` if it would have to precede a sealed commit.
    pub(super) fn relate(&self, commit: &Commit, history: &History) -> Option<Newcomer> {
        let missed = commit.reads.iter().flat_map(|read| history.missed(read));
        let before = missed.map(|write| self.node(write)).collect::<Option<_>>()?;

        let keys = || commit.writes.iter().map(|write| &write.key);
        let seen = commit.all_reads().flat_map(|read| history.seen(read));
        let overwritten = keys().filter_map(|key| history.last_write(key));
        let writers = seen.chain(overwritten).filter_map(|write| self.node(write));
        let mut after = BTreeSet::new();
        after.extend(
            writers.chain(keys().flat_map(|key| self.readers.covering(key)).flatten().copied()),
        );

        let floor = self.node(commit.floor).map_or(0, |node| node + 1);
        Some(Newcomer { node: self.nodes, after, floor, before })
    }

    pub(super) fn add(&mut self, commit: &Commit, newcomer: &Newcomer) {
        for read in commit.all_reads() {
            self.readers.entry(&read.span).push(newcomer.node);
            self.reads_and_edges += 1;
        }
        commit.writes.iter().for_each(|write| self.readers.remove_key(&write.key));
        self.reads_and_edges += newcomer.after.len() + newcomer.before.len();
        self.nodes += 1;
    }

    pub(super) fn is_full(&self) -> bool {
        self.nodes >= NODES || self.reads_and_edges >= READS_AND_EDGES
    }
}
