//! `hybrid`: tries `sq`, and where that fails, searches the graph between its two bounds and reorders that part.

use std::collections::BTreeSet;

use super::{Graph, Newcomer, Node, Order, Sequence};

#[derive(Default)]
pub(crate) struct Hybrid {
    sequence: Sequence,
    graph: Graph,
}

impl Order for Hybrid {
    fn admit(&mut self, newcomer: &Newcomer) -> Option<Vec<Node>> {
        let overlap = self.sequence.overlap(newcomer);
        // Every edge points forward in the sequence, so a path that leaves the overlap never returns.
        let reached = match overlap.is_empty() {
            true => BTreeSet::new(),
            false => {
                self.graph.search(newcomer, |node| overlap.contains(&self.sequence.place(node)))?
            }
        };
        self.graph.add(newcomer);
        Some(self.sequence.insert(overlap, |node| reached.contains(node)))
    }
}
