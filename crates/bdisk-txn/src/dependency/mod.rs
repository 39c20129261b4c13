//! Dependency lists (Chung, Bhargava, Mahoui and Lilien).
//!
//! The server validates as `occ` does. With each pulled value it sends the newest writes that precede
//! it, from which an agent can tell whether the value goes with what it has read before, even if it lost reports
//! in between.

mod certifier;
mod rules;

use bdisk_wire::uplink::Dependencies;
use bdisk_wire::{Span, Timestamp};

pub(crate) use self::certifier::Certifier;
pub(crate) use self::rules::Rules;

/// What a list says about a copy of something else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Consistency {
    /// The listed value depends on no write that the copy lacks.
    Consistent,
    /// It may: the list is too short to tell.
    Doubtful,
    /// It does.
    Stale,
}

/// Judges a copy of `span` that has every write up to `through`. A cache that outlives lost reports drops what is
/// not consistent with the list of a pull.
pub fn consistency(list: &Dependencies, span: &Span, through: Timestamp) -> Consistency {
    let first = list.writes.partition_point(|(key, _)| key < span.bytes());
    let mut within = list.writes[first..].iter().take_while(|(key, _)| span.contains(key));
    if within.any(|&(_, write)| write > through) {
        Consistency::Stale
    } else if list.cut > through {
        Consistency::Doubtful
    } else {
        Consistency::Consistent
    }
}

/// Adds `other` to `list`, and keeps the newest `window` writes.
fn merge(list: &mut Dependencies, other: &Dependencies, window: usize) {
    list.cut = list.cut.max(other.cut);
    list.writes.extend(other.writes.iter().filter(|(_, write)| *write > list.cut).cloned());
    list.writes.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.cmp(&a.1)));
    list.writes.dedup_by(|older, newer| older.0 == newer.0);
    if let Some(excess) = list.writes.len().checked_sub(window + 1) {
        let mut ages: Vec<_> = list.writes.iter().map(|&(_, write)| write).collect();
        list.cut = list.cut.max(*ages.select_nth_unstable(excess).1);
    }
    list.writes.retain(|&(_, write)| write > list.cut);
}
