//! Which commits were applied, so that a second sending gets the first answer.

use std::collections::{HashMap, VecDeque};

use bdisk_wire::uplink::Point;
use bdisk_wire::{CommitId, Position};

use crate::store::{RECEIPTS_KEPT, Receipt};

pub(super) struct Receipts {
    by_id: HashMap<CommitId, Point>,
    /// The ids of the latest commits, with no holes.
    in_order: VecDeque<CommitId>,
    last: Position,
}

impl Receipts {
    /// `stored` are the receipts of the commits up to `last`, in order.
    pub(super) fn new(stored: Vec<Receipt>, last: Position) -> Self {
        let mut receipts = Self { by_id: HashMap::new(), in_order: VecDeque::new(), last };
        stored.into_iter().for_each(|receipt| receipts.add(receipt));
        receipts
    }

    pub(super) fn get(&self, id: CommitId) -> Option<Point> {
        self.by_id.get(&id).copied()
    }

    /// Whether every commit after `position` has its receipt here.
    pub(super) fn reach_back_to(&self, position: Position) -> bool {
        self.last.0 - position.0 <= self.in_order.len() as u64
    }

    pub(super) fn add(&mut self, receipt: Receipt) {
        if self.in_order.len() as u64 == RECEIPTS_KEPT
            && let Some(oldest) = self.in_order.pop_front()
        {
            self.by_id.remove(&oldest);
        }
        self.by_id.insert(receipt.id, receipt.point);
        self.in_order.push_back(receipt.id);
        self.last = receipt.point.position;
    }
}
