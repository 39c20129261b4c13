//! `sq`: a newcomer is accepted if it fits into one total order, which is never rearranged.

use std::ops::Range;

use super::{Newcomer, Node, Order};

#[derive(Default)]
pub(crate) struct Sequence {
    order: Vec<Node>,
    /// Where each node is in `order`.
    places: Vec<usize>,
}

impl Sequence {
    /// The places from the first node that it must precede (the paper's `up`) through the last that it must
    /// follow (`low`). If there are none, it fits at the start of the range.
    pub(super) fn overlap(&self, newcomer: &Newcomer) -> Range<usize> {
        let up = newcomer.before.iter().map(|&node| self.places[node]).min();
        let up = up.unwrap_or(self.order.len());
        let low = self.order[up..].iter().rposition(|&node| newcomer.follows(node));
        up..low.map_or(up, |low| up + low + 1)
    }

    pub(super) fn place(&self, node: Node) -> usize {
        self.places[node]
    }

    /// Puts the next node among those at `places`: before the ones that `follow` it, and behind the others.
    /// Returns all that are behind it then.
    pub(super) fn insert(
        &mut self,
        places: Range<usize>,
        follow: impl Fn(&Node) -> bool,
    ) -> Vec<Node> {
        let tail = self.order.split_off(places.end);
        let (mut followers, others): (Vec<_>, Vec<_>) =
            self.order.drain(places.start..).partition(follow);
        followers.extend(tail);
        self.order.extend(others);
        self.order.push(self.places.len());
        self.order.extend(&followers);
        self.places.push(0);
        for place in places.start..self.order.len() {
            self.places[self.order[place]] = place;
        }
        followers
    }
}

impl Order for Sequence {
    fn admit(&mut self, newcomer: &Newcomer) -> Option<Vec<Node>> {
        let overlap = self.overlap(newcomer);
        overlap.is_empty().then(|| self.insert(overlap, |_| true))
    }
}
