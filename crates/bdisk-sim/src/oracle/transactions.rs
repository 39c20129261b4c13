//! Exactly once, serializable, never back in time, and honest about age.

use std::collections::BTreeMap;

use bdisk_wire::{Blob, Position, Span, Timestamp};

use super::applied::Applied;
use super::order::SerialOrder;
use super::{Op, Outcome, StoredRows, Txn, Violation, within};

/// What a handle has seen of one epoch.
#[derive(Clone, Copy, Default)]
struct Floor {
    place: usize,
    position: Position,
}

impl Floor {
    fn raise(&mut self, order: &SerialOrder<'_>, place: usize) {
        self.place = self.place.max(place);
        if let Some(index) = place.checked_sub(1) {
            self.position = self.position.max(order.commits[index].point().position);
        }
    }
}

pub(super) fn check(
    orders: &BTreeMap<u64, SerialOrder<'_>>,
    txns: &[Txn],
) -> Result<(), Violation> {
    let applied = Applied::find(orders)?;
    // For each handle and epoch: which transaction took it to which floor.
    let mut floors = BTreeMap::<_, Vec<(usize, Floor)>>::new();
    // Those that ended as unknown and were applied: when they ended, their epoch, and their index in its order.
    let mut unknown = Vec::new();
    for (ended, txn) in txns.iter().enumerate() {
        let blame = |what: &str| format!("transaction {} {what}: {txn:?}", txn.number);
        let (epoch, index) = match (txn.outcome, applied.of(orders, txn)) {
            (Outcome::Failed | Outcome::Unknown, None) => continue,
            (Outcome::Local, None) if txn.epoch == 0 => continue,
            (Outcome::Local, None) => (txn.epoch, None),
            // Some protocols have the server decide for a reader that the agent is unsure of.
            (Outcome::Accepted(_), None)
                if !txn.ops.iter().any(|op| matches!(op, Op::Write(_))) =>
            {
                (txn.epoch, None)
            }
            (Outcome::Accepted(_), None) => {
                return Err(blame("was acknowledged and is not durable"));
            }
            (Outcome::Failed | Outcome::Local, Some(_)) => {
                return Err(blame("was applied, and told that it was not"));
            }
            (_, Some((epoch, _)))
                if txn.epoch != 0
                    && orders[&txn.epoch].epoch.on_the_wire != orders[&epoch].epoch.on_the_wire =>
            {
                return Err(blame("was applied in another epoch than it read"));
            }
            (_, Some((epoch, index))) => (epoch, Some(index)),
        };
        let order = &orders[&epoch];
        let past = floors.entry((txn.agent, epoch)).or_default();
        let before = past.iter().rfind(|(ended, _)| *ended < txn.began_after);
        let mut floor = synced(order, txn, before.map(|&(_, floor)| floor).unwrap_or_default());
        for &(_, _, given_up) in
            unknown.iter().filter(|&&(ended, of, _)| ended < txn.began_after && of == epoch)
        {
            let position = |index: usize| order.commits[index].point().position;
            if index.is_some_and(|index| position(index) < position(given_up)) {
                return Err(blame(
                    "was overtaken by a commit that had ended as unknown before it began",
                ));
            }
            if matches!(txn.ops.first(), Some(Op::Synced(_))) {
                floor.raise(order, given_up + 1);
            }
        }

        let place = match index {
            Some(index) => check_update(order, txn, floor, index),
            None => check_reader(order, txn, floor),
        };
        let place = check_ages(order, txn).and(place).map_err(blame)?;
        if txn.outcome == Outcome::Unknown {
            unknown.extend(index.map(|index| (ended, epoch, index)));
        } else {
            let mut floor = past.last().map(|&(_, floor)| floor).unwrap_or_default();
            floor.raise(order, place);
            past.push((ended, floor));
        }
    }
    Ok(())
}

fn synced(order: &SerialOrder<'_>, txn: &Txn, mut floor: Floor) -> Floor {
    if let Some(&Op::Synced(position)) = txn.ops.first() {
        let covered = (1..).zip(&order.commits).filter(|(_, c)| c.point().position <= position);
        covered.for_each(|(place, _)| floor.raise(order, place));
    }
    floor
}

/// Returns the place after it.
fn check_update(
    order: &SerialOrder<'_>,
    txn: &Txn,
    floor: Floor,
    index: usize,
) -> Result<usize, &'static str> {
    let commit = order.commits[index];
    let mut writes = BTreeMap::new();
    for op in &txn.ops {
        match op {
            Op::Write(write) => _ = writes.insert(&write.key, write),
            Op::Unchanged { key, since, seen } => {
                if order.value_before(key, commit.point().position) != seen.as_ref() {
                    return Err("committed over a write that a read after its mark did not show");
                }
                let between = since.next()..commit.point().position;
                if order.writers(key).any(|(_, other)| between.contains(&other.point().position)) {
                    return Err("committed though a key that had to be unchanged was written");
                }
            }
            Op::Read { .. } | Op::Synced(_) => {}
        }
    }
    if matches!(txn.outcome, Outcome::Accepted(told) if told != commit.point().timestamp) {
        Err("was told another timestamp than it has")
    } else if !writes.into_values().eq(&commit.accepted.writes) {
        Err("was stored with other writes than it made")
    } else if index < floor.place {
        Err("is ordered before what its handle had seen")
    } else if !reads_hold(txn, &order.states[index]) {
        Err("did not read the state that precedes it in the serial order")
    } else {
        Ok(index + 1)
    }
}

/// Returns the earliest place at which it fits.
fn check_reader(order: &SerialOrder<'_>, txn: &Txn, floor: Floor) -> Result<usize, &'static str> {
    let reads = || {
        txn.ops.iter().filter_map(|op| match op {
            Op::Read { span, rows, .. } => Some((span, rows)),
            _ => None,
        })
    };
    let versions = reads().flat_map(|(_, rows)| rows.values().map(|row| row.version));
    let earliest = order.earliest_with(versions.max().unwrap_or_default());
    let from = match reads().next() {
        // One key alone needs no seal, so a write to it may yet be dated before the handle's floor. It must
        // still show every write that precedes what the handle has seen in both commit order and serial order.
        Some((only @ Span::Key(key), _)) if reads().all(|(span, _)| span == only) => {
            let seen = order.writers(key).filter(|(_, c)| c.point().position <= floor.position);
            seen.last().map_or(0, |(place, _)| place).min(floor.place)
        }
        _ => floor.place,
    };
    let fit = |from: usize| {
        (from.max(earliest)..order.states.len()).find(|&at| reads_hold(txn, &order.states[at]))
    };
    fit(from).ok_or_else(|| match fit(0) {
        Some(_) => "read a state before one that its handle had seen",
        None => "read a state that is nowhere in the serial order",
    })
}

/// Whether the transaction, run alone on `state`, reads what it did.
fn reads_hold(txn: &Txn, state: &StoredRows) -> bool {
    let mut own = BTreeMap::<&Blob, Option<&Blob>>::new();
    txn.ops.iter().all(|op| match op {
        Op::Write(write) => {
            own.insert(&write.key, write.value.as_ref());
            true
        }
        Op::Read { span, rows, .. } => {
            let is_others = |(key, _): &(&Blob, _)| !own.contains_key(key);
            let mut own_here = own.iter().filter(|(key, _)| span.contains(key));
            own_here.all(|(key, value)| rows.get(*key).map(|row| &row.value) == *value)
                && rows.iter().filter(is_others).eq(within(state, span).filter(is_others))
        }
        Op::Unchanged { .. } | Op::Synced(_) => true,
    })
}

fn check_ages(order: &SerialOrder<'_>, txn: &Txn) -> Result<(), &'static str> {
    for op in &txn.ops {
        let Op::Read { rows, current_at, .. } = op else { continue };
        // A transaction's own writes have no version yet.
        for (key, row) in rows.iter().filter(|(_, row)| row.version != Timestamp::ZERO) {
            let mut missed = order.writers(key).filter(|(_, c)| c.point().timestamp > row.version);
            if missed.any(|(_, commit)| commit.known_at.is_some_and(|at| at < *current_at)) {
                return Err("read a value that was older than its age said");
            }
        }
    }
    Ok(())
}
