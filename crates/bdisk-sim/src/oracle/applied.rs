//! Where each update is on the disk, and that it is there only once.

use std::collections::BTreeMap;

use super::order::SerialOrder;
use super::{MARKER_PREFIX, Outcome, Txn, Violation};
use crate::world::Durable;

type Orders<'a> = BTreeMap<u64, SerialOrder<'a>>;

/// One application of an update.
#[derive(Clone, Copy)]
struct Place {
    epoch: u64,
    /// In the serial order of that epoch.
    index: usize,
    /// The store was rolled back past it, so that sending it again may apply it again.
    is_lost: bool,
}

/// By the number of each update, oldest first.
pub(super) struct Applied(BTreeMap<u64, Vec<Place>>);

impl Applied {
    pub(super) fn find(orders: &Orders<'_>) -> Result<Self, Violation> {
        let mut applied = BTreeMap::<_, Vec<Place>>::new();
        for (&epoch, order) in orders {
            let later = orders.range(epoch + 1..).map(|(_, later)| later.epoch);
            let rolled_back = later.filter(|later| later.on_the_wire == order.epoch.on_the_wire);
            let kept = rolled_back.map(|later| later.inherited).min().unwrap_or(usize::MAX);
            for (index, commit) in order.commits.iter().enumerate() {
                let earlier =
                    (commit.point().position.0 - order.epoch.start.position.0 - 1) as usize;
                if earlier < order.epoch.inherited || commit.accepted.writes.is_empty() {
                    continue;
                }
                let number =
                    number(commit).ok_or_else(|| format!("nobody committed {commit:?}"))?;
                let places = applied.entry(number).or_default();
                if places.iter().any(|place| !place.is_lost) {
                    return Err(format!("transaction {number} was applied twice"));
                }
                places.push(Place { epoch, index, is_lost: earlier >= kept });
            }
        }
        Ok(Self(applied))
    }

    /// The epoch of a transaction that was applied, and its index in the serial order of that.
    pub(super) fn of(&self, orders: &Orders<'_>, txn: &Txn) -> Option<(u64, usize)> {
        let places = self.0.get(&txn.number)?;
        let timestamp = |place: &Place| orders[&place.epoch].commits[place.index].point().timestamp;
        let told = places.iter().rfind(|place| txn.outcome == Outcome::Accepted(timestamp(place)));
        let last = places.last().filter(|place| !(place.is_lost && txn.outcome == Outcome::Failed));
        told.or(last).map(|place| (place.epoch, place.index))
    }
}

fn number(commit: &Durable) -> Option<u64> {
    let writes = &commit.accepted.writes;
    let marker = writes.iter().find(|write| write.key.starts_with(MARKER_PREFIX.as_bytes()))?;
    str::from_utf8(marker.value.as_ref()?).ok()?.parse().ok()
}
