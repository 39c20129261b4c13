//! `sg`: a newcomer is accepted unless it closes a cycle in the serialization graph.

use std::collections::BTreeSet;

use super::{Newcomer, Node, Order};

#[derive(Default)]
pub(crate) struct Graph {
    successors: Vec<Vec<Node>>,
    /// Each node by its floor. It stands for an edge from every node below that.
    floors: BTreeSet<(Node, Node)>,
}

impl Graph {
    /// The nodes that paths from the newcomer reach without leaving the scope; `None` if one leads back to it.
    pub(super) fn search(
        &self,
        newcomer: &Newcomer,
        in_scope: impl Fn(Node) -> bool,
    ) -> Option<BTreeSet<Node>> {
        let mut reached = BTreeSet::new();
        let mut frontier: Vec<_> = newcomer.before.iter().copied().collect();
        let mut oldest = newcomer.node;
        while let Some(node) = frontier.pop() {
            if !in_scope(node) || !reached.insert(node) {
                continue;
            }
            if newcomer.follows(node) {
                return None;
            }
            frontier.extend(&self.successors[node]);
            if node < oldest {
                let above = self.floors.range((node + 1, 0)..(oldest + 1, 0));
                frontier.extend(above.map(|&(_, follower)| follower));
                oldest = node;
            }
        }
        Some(reached)
    }

    pub(super) fn add(&mut self, newcomer: &Newcomer) {
        newcomer.after.iter().for_each(|&node| self.successors[node].push(newcomer.node));
        self.successors.push(newcomer.before.iter().copied().collect());
        if newcomer.floor > 0 {
            self.floors.insert((newcomer.floor, newcomer.node));
        }
    }
}

impl Order for Graph {
    fn admit(&mut self, newcomer: &Newcomer) -> Option<Vec<Node>> {
        let followers = self.search(newcomer, |_| true)?;
        self.add(newcomer);
        Some(followers.into_iter().collect())
    }
}
